package peering

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// maxParcelled is the largest file that goes in a parcel. Up to about this
	// size, its bytes cost a holder less than asking another for them.
	maxParcelled = 16 << 10
	// A parcel has up to batchSize files and parcelBytes of theirs, and goes to parcelCopies holders.
	parcelBytes  = 512 << 10
	parcelCopies = 3
	// maxParcelMessage leaves room for each file's names.
	maxParcelMessage = parcelBytes + batchSize*64
	// parcelWeight is what a parcel takes from the budget of small pushes.
	parcelWeight = 4 * leastPush
)

// parcelMessage brings small files whole, each for a commitment that is final at Height.
type parcelMessage struct {
	Height bond.Height  `cbor:"1,keyasint"`
	Files  []parcelFile `cbor:"2,keyasint"`
}

type parcelFile struct {
	Serial bond.Serial `cbor:"1,keyasint"`
	CID    cid.Cid     `cbor:"2,keyasint"`
	Bytes  []byte      `cbor:"3,keyasint"`
}

// parcelAnswer names the files that the holder has on disk, and those that did not match their commitments.
type parcelAnswer struct {
	Stored     []bond.Serial `cbor:"1,keyasint,omitempty"`
	Mismatched []mismatch    `cbor:"2,keyasint,omitempty"`
	Busy       bool          `cbor:"3,keyasint,omitempty"` // this is only a heartbeat
}

type mismatch struct {
	Serial bond.Serial `cbor:"1,keyasint"`
	Err    fault.Wire  `cbor:"2,keyasint"`
}

// parcel is small files on their way to several holders at once. It is only a short
// cut: a file that too few take is then pushed by itself, unless it was rejected.
type parcel struct {
	files  []bond.Commitment
	bytes  int64
	to     []peer.ID
	enough int // holders

	settled    chan struct{} // closed once the rest is final
	holders    map[bond.Serial][]peer.ID
	mismatches map[bond.Serial]troubles
}

// sendParcels sends off those of one bag's consignments that can go in parcels.
func (s *Service) sendParcels(view bond.View, bag bond.BagID, all []consignment) {
	var parcels []*parcel
	var last *parcel
	packed := map[bond.Serial]*parcel{}
	for i, c := range all {
		size := c.Object.Size
		if !c.Pending() || c.Uploader != s.self || len(c.Declined) > 0 || size > maxParcelled || !c.Object.IsLeaf() {
			continue
		}
		if packed[c.Serial] == nil {
			if last == nil || len(last.files) == batchSize || last.bytes+size > parcelBytes {
				if last = s.newParcel(view, bag, c.Object.CID); last == nil {
					break
				}
				parcels = append(parcels, last)
			}
			last.files, last.bytes, packed[c.Serial] = append(last.files, c.Commitment), last.bytes+size, last
		}
		all[i].parcel = packed[c.Serial]
	}
	for _, p := range parcels {
		if !s.server.Go(func(life context.Context) { s.sendParcel(life, p) }) {
			close(p.settled)
		}
	}
}

// newParcel returns nil if too few of the bag's cheapest holders are at hand. Each
// that gets a parcel gives receipts, and the rate of whichever is first is paid.
func (s *Service) newParcel(view bond.View, id bond.BagID, first cid.Cid) *parcel {
	bag, _ := view.Bag(id) // one that is gone has no holders
	if len(bag.Holders) == 0 {
		return nil
	}
	rates, cheapest := uploadRates(view, bag.Holders), s.byRate(bag.Holders, first)[0]
	to := slices.DeleteFunc(s.ranked(bag.Holders, first), func(p peer.ID) bool {
		return p != s.self && (rates[p] != rates[cheapest] || !s.net.Connected(p))
	})
	enough := min(safeCopies, len(bag.Holders))
	if len(to) < enough {
		return nil
	}
	return &parcel{
		to: to[:min(len(to), parcelCopies)], enough: enough, settled: make(chan struct{}),
		holders: map[bond.Serial][]peer.ID{}, mismatches: map[bond.Serial]troubles{},
	}
}

// awaitParcel returns the holders to which c's parcel has brought it, or nil if they are too few.
func (s *Service) awaitParcel(ctx context.Context, c consignment) ([]peer.ID, error) {
	p := c.parcel
	select {
	case <-p.settled:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if !p.short(c.Commitment) {
		return slices.Clone(p.holders[c.Serial]), nil
	}
	if failures := p.mismatches[c.Serial]; failures != nil {
		s.ledger.Sync(ctx) // a holder's word counts only if the commitment is gone
		if _, gone := s.ledger.View().BySerial(c.Serial); gone != nil {
			return nil, failures.explain("no holder took " + c.Object.CID.String())
		}
	}
	return nil, nil
}

func (p *parcel) short(c bond.Commitment) bool { return len(p.holders[c.Serial]) < p.enough }

type parcelReply struct {
	parcelAnswer
	holder peer.ID
	err    error
}

func (s *Service) sendParcel(life context.Context, p *parcel) {
	if s.pushes.small.Acquire(life, parcelWeight) != nil {
		close(p.settled)
		return
	}
	ctx, cancel := context.WithCancel(life)
	defer cancel()
	var sending sync.WaitGroup
	replies, files := make(chan parcelReply, len(p.to)), s.readParcel(ctx, p.files)
	for _, holder := range p.to {
		sending.Go(func() {
			answer, err := s.handOver(ctx, holder, files)
			if err != nil {
				s.log.Debug("a holder did not take a parcel", "holder", holder, "err", err)
			}
			replies <- parcelReply{answer, holder, err}
		})
	}
	p.settle(replies)
	s.pushes.small.Release(parcelWeight)
	defer time.AfterFunc(overdue, cancel).Stop() // a holder that is slower than that copies from the others
	sending.Wait()
}

// settle returns once enough holders have all of p, or all have replied, or enough have answered and the rest are overdue.
func (p *parcel) settle(replies <-chan parcelReply) {
	defer close(p.settled)
	var late <-chan time.Time
	for left, answered := len(p.to), 0; left > 0 && slices.ContainsFunc(p.files, p.short); left-- {
		select {
		case <-late:
			return
		case r := <-replies:
			if r.err != nil {
				continue
			}
			p.note(r)
			if answered++; answered == p.enough {
				late = time.After(overdue)
			}
		}
	}
}

func (p *parcel) note(r parcelReply) {
	for _, c := range p.files {
		if slices.Contains(r.Stored, c.Serial) {
			p.holders[c.Serial] = append(p.holders[c.Serial], r.holder)
		} else if i := slices.IndexFunc(r.Mismatched, func(m mismatch) bool { return m.Serial == c.Serial && m.Err.Kind == fault.Corrupt }); i >= 0 {
			p.mismatches[c.Serial] = append(p.mismatches[c.Serial], trouble{r.holder, r.Mismatched[i].Err.Err()})
		}
	}
}

// readParcel leaves out the files that cannot be read, or must not be sent.
func (s *Service) readParcel(ctx context.Context, all []bond.Commitment) (files []parcelFile) {
	for _, c := range all {
		id := c.Object.CID
		reader, err := s.store.Reader(id, s.channel)
		if err != nil {
			continue
		}
		block, err := reader.Block(id)
		if reader.Close(); err == nil && int64(len(block.Bytes())) == c.Object.Size && s.lists.withheld(ctx, true, id, id) == nil {
			files = append(files, parcelFile{c.Serial, id, block.Bytes()})
		}
	}
	return files
}

// handOver returns the holder's answer to a parcel of files.
func (s *Service) handOver(ctx context.Context, holder peer.ID, files []parcelFile) (answer parcelAnswer, _ error) {
	if holder == s.self {
		return keepEach(files, func(f parcelFile) error { return s.keepOwn(ctx, offer{Serial: f.Serial, CID: f.CID}, nil) }), nil
	}
	m := parcelMessage{Height: s.ledger.Head().Height}
	for _, f := range files {
		var sent bytes.Buffer
		paid, err := s.uploadToll(ctx, len(f.Bytes))
		if err != nil {
			return answer, err
		}
		err = s.sender.Send(paid.To(&sent), holder, f.CID, f.Bytes)
		if paid.Close(); err != nil {
			return answer, err
		}
		m.Files = append(m.Files, parcelFile{f.Serial, f.CID, sent.Bytes()})
	}
	conn, done, err := stream.Dial(ctx, s.net, holder, parcelProtocol)
	if err != nil {
		return answer, err
	}
	defer done()
	conn.MaxMessage = maxParcelMessage
	for err = stream.Send(conn, m); err == nil; {
		if answer, err = stream.Receive[parcelAnswer](conn); !answer.Busy {
			break
		}
	}
	return answer, err
}

// keepEach runs keep on all files at once, so that they share the store's syncs.
func keepEach(files []parcelFile, keep func(parcelFile) error) (answer parcelAnswer) {
	var (
		keeping sync.WaitGroup
		mu      sync.Mutex
	)
	for _, f := range files {
		keeping.Go(func() {
			err := keep(f)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				answer.Stored = append(answer.Stored, f.Serial)
			} else if fault.Of(err) == fault.Corrupt {
				answer.Mismatched = append(answer.Mismatched, mismatch{f.Serial, fault.ToWire(err)})
			}
		})
	}
	keeping.Wait()
	return answer
}
