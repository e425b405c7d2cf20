package peering

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// carOverhead is what a CAR file may have besides its blocks and their CIDs.
	carOverhead = 4 << 10
	// One commitment may send maxRounds times its Limit to a provider, and roundSlack bytes.
	maxRounds, roundSlack = 4, 64 << 10
)

// ErrSpent refuses a Part of an upload that has sent too many bytes in vain.
var ErrSpent = fault.Refused.Errorf("this provider has taken over %d times the upload's size for it, and takes no more\n"+
	"remove the object with `surety rm`, which refunds the deposit, disk and bandwidth, and put it anew", maxRounds)

// Part is bytes of an upload that come with its token, as over HTTP. The caller has checked the token.
type Part struct {
	Commitment bond.Commitment
	Token      bond.Token
	// CAR says that the bytes are of a CAR file with the object's DAG, and not of the file itself.
	CAR bool
	// Offset is where Body begins. At 0, what came before is dropped.
	Offset int64
	// Length is that of the whole CAR file. If it is negative, the file may end with Body.
	Length int64
	Body   io.Reader
	// Displace is called, from any goroutine, when a later Part comes. It must make Body fail.
	Displace func()
}

// Limit returns the most bytes that the whole upload can have. In a CAR file
// each block has its CID before it, which is no longer than the link to it.
func (p Part) Limit() int64 {
	if p.CAR {
		return 2*p.Commitment.Object.DAGSize + carOverhead
	}
	return p.Commitment.Object.Size
}

// Received returns the offset from which an upload can go on here.
func (s *Service) Received(upload bond.Serial, car bool) int64 {
	return s.store.Upload(s.channel, uint64(upload)).Size(car)
}

// ChannelBars returns the entry of the channel's blacklist that an object is
// known to touch, or nil. Of a tree that no node has had, only the root is known.
func (s *Service) ChannelBars(ctx context.Context, o cas.Object) *ListedError {
	list := s.lists.now().channel
	if entry := listed(s.barring(ctx, list, bond.Commitment{Object: o})); entry != nil {
		return entry
	}
	all, _ := s.ledger.View().ByCID(o.CID) // the upload is screened again when it comes
	if !slices.ContainsFunc(all, func(c bond.Commitment) bool { return !c.Pending() }) {
		return nil
	}
	return listed(s.rule(ctx, list, o, o.CID).Touched)
}

// Receive keeps a Part, also if its Body fails, and reports whether the object is
// then on disk here, with its acceptance on the way. It reads nothing if the
// Part would leave a gap. What does not match its commitment is rejected, with
// fault.Corrupt, or asked for again, with fault.Unavailable. A CAR file that is
// not whole yet gives cas.ErrIncomplete, and one that cannot be read fault.Invalid.
// What is blacklisted gives a *ListedError, too many bytes ErrSpent, and a lack
// of room another fault.Refused. The errors name nothing of this machine.
func (s *Service) Receive(ctx context.Context, p Part) (whole bool, _ error) {
	a, leave := s.enterArrival(ctx, p)
	if a == nil {
		return false, nil
	}
	defer leave()
	c := p.Commitment
	s.receipts.resume(c.Serial, a.Size(p.CAR))
	err := s.admitUpload(ctx, c)
	if err == nil && s.stored(c) && s.keepArrived(ctx, c, func() error { return nil }) == nil {
		return true, nil
	}
	if err == nil && s.receipts.count(c.Serial) > maxRounds*uint64(p.Limit())+roundSlack {
		return false, ErrSpent
	} else if err == nil {
		whole, err = s.appendPart(ctx, a, p)
	}
	if whole {
		err = s.keepArrived(ctx, c, func() error { return a.Finish(ctx, p.CAR, c.Object, s.owing(c)) })
	}
	if err != nil {
		return false, s.failArrival(ctx, a, p, whole, err)
	}
	return whole, nil
}

// failArrival drops the bytes of an upload that they cannot complete, and returns what to tell its sender.
func (s *Service) failArrival(ctx context.Context, a *arrival, p Part, whole bool, failure error) error {
	entry, inherited, resumed := listed(failure), a.inherited, p.Offset > 0
	unreadable := p.CAR && fault.Of(failure) == fault.Invalid
	mismatched := errors.Is(failure, errMismatch) || errors.Is(failure, cas.ErrOversize) || p.CAR && whole && fault.Of(failure) == fault.Corrupt
	if errors.Is(failure, cas.ErrIncomplete) {
		return cas.ErrIncomplete
	} else if entry == nil && !mismatched && !unreadable {
		return s.forPeer(failure).Err()
	}
	const again = "\nthe commitment stands: check that this is the right file, and send it again from the start"
	switch err := a.drop(); {
	case err != nil:
		return s.forPeer(err).Err()
	case entry != nil:
		return entry
	case unreadable && resumed:
		return fault.Unavailable.Errorf("%s"+again, oneLine(failure))
	case unreadable:
		return fault.Invalid.Errorf("%s"+again, oneLine(failure))
	case inherited:
		// A power cut may have spoiled those bytes, which is not the uploader's to pay for.
		return fault.Unavailable.Errorf("the upload does not match its commitment, and this provider has restarted since it began" + again)
	case resumed && a.excused != p.Token:
		// The right bytes may have been added to a part of another file.
		a.excused = p.Token
		return fault.Unavailable.Errorf("the upload came in several requests, which together do not match its commitment" + again)
	}
	return s.reject(ctx, p.Commitment, &p.Token, fault.Corrupt.Errorf("%w", failure))
}

// appendPart reports whether all of the upload has come. A Body that breaks off is no error.
func (s *Service) appendPart(ctx context.Context, a *arrival, p Part) (whole bool, _ error) {
	if p.Offset == 0 {
		if err := a.drop(); err != nil {
			return false, err
		}
	}
	have, object := a.Size(p.CAR), p.Commitment.Object
	if p.Offset > have {
		return false, nil
	}
	length, expected := object.Size, object.Size
	if p.CAR {
		length, expected = p.Length, object.DAGSize
	}
	p.Body = s.meter.Body(ctx, p.Body)
	body := &partReader{Part: p, at: p.Offset, receipts: s.receipts}
	_, err := io.CopyN(io.Discard, body, have-p.Offset) // a displaced Part may have brought more than the sender was told
	if err == nil {
		err = a.Append(ctx, body, p.CAR, expected)
	}
	switch {
	case body.broken || err == io.EOF: //nolint:errorlint // only the bare value is a clean end
		return false, nil
	case err != nil:
		return false, err
	}
	return a.Size(p.CAR) >= length, nil
}

// partReader counts a Part's bytes for the receipt, and fails at the first one too many.
type partReader struct {
	Part
	receipts receipts
	at       int64
	broken   bool
}

func (r *partReader) Read(p []byte) (int, error) {
	n, err := r.Body.Read(p[:min(int64(len(p)), max(r.Limit()-r.at, 0)+1)])
	r.receipts.add(r.Commitment.Serial, n)
	if r.at += int64(n); r.at > r.Limit() && r.CAR { // it may have the right DAG among others
		return 0, fault.Invalid.Errorf("the CAR file is over the limit of %d bytes for this object", r.Limit())
	} else if r.at > r.Limit() {
		return 0, fault.Corrupt.Errorf("the upload has over %d bytes, so %w", r.Limit(), errMismatch)
	}
	r.broken = err != nil && err != io.EOF
	return n, err
}

func (s *Service) keepArrived(ctx context.Context, c bond.Commitment, keep func() error) error {
	job, leave := s.jobs.join(c.Object.CID)
	defer leave()
	return s.keepUpload(ctx, job, c, s.say.uploaded, keep)
}

// Spread follows Receive. It returns the holders that have accepted the object,
// once they are two, or no more can be reached. While none has, it returns this
// node, which keeps the object for them.
func (s *Service) Spread(ctx context.Context, c bond.Commitment) ([]peer.ID, error) {
	if err := s.awaitAcceptance(ctx, []bond.Commitment{c}, [][]peer.ID{{s.self}}); err != nil {
		return nil, err
	}
	holders := s.holdersOf(c)
	var copies []peer.ID
	if slices.Contains(holders, s.self) {
		copies = append(copies, s.self)
	}
	for len(copies) < safeCopies {
		others := slices.DeleteFunc(slices.Clone(holders), func(p peer.ID) bool { return slices.Contains(copies, p) })
		more := s.awaitCopies(ctx, others, offer{Serial: c.Serial, CID: c.Object.CID, Liaison: []byte(s.self)}, func(int64) {})
		if copies = append(copies, more...); len(more) == 0 {
			break
		}
	}
	return s.acceptedOf(ctx, c, copies)
}

// acceptedOf waits a while for the ledger to name the holders that have copies.
func (s *Service) acceptedOf(ctx context.Context, c bond.Commitment, copies []peer.ID) ([]peer.ID, error) {
	for patience := time.After(acceptWait); ; {
		changed := s.ledger.Changed()
		latest, err := s.ledger.View().BySerial(c.Serial)
		if err != nil {
			return nil, fmt.Errorf("it was moved or removed during its upload: %w", err)
		}
		accepted := slices.DeleteFunc(slices.Clone(s.holdersOf(c)), func(p peer.ID) bool { return !slices.Contains(latest.Accepted, p) })
		enough := len(accepted) >= min(len(copies), safeCopies)
		if len(accepted) == 0 {
			accepted = latest.Accepted
		}
		if enough {
			return accepted, ctx.Err()
		}
		select {
		case <-changed:
		case <-patience:
			return accepted, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
