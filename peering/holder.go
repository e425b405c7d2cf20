package peering

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// heartbeat is how often a holder tells an uploader how far it is.
	heartbeat = 200 * time.Millisecond
	// acceptWait is how long an upload waits for its acceptance to be final.
	// The bytes are safe either way, and reconciliation records it later.
	acceptWait = 10 * time.Second
	// offerLag is how long a holder waits for the block that an offer names.
	offerLag = 10 * time.Second
)

func (s *Service) handleUpload(ctx context.Context, c *stream.Conn) error {
	o, err := stream.Receive[offer](c)
	if err != nil {
		return err
	}
	job, leave := s.duties.join(o.CID)
	defer leave()

	var beating sync.WaitGroup
	working, done := context.WithCancel(ctx)
	beating.Go(func() {
		for stream.Sleep(working, heartbeat) {
			if stream.Send(c, request{Have: job.have.Load()}) != nil {
				return
			}
		}
	})
	err = s.takeOffer(ctx, c, o, job)
	done()
	beating.Wait()
	if err := stream.Send(c, request{Verdict: &verdict{s.forPeer(err), s.ledger.Head().Height}}); err != nil {
		return err
	}
	// The uploader reads the verdict only after the blocks it is still sending.
	c.Drain(2 * maxWindow)
	return nil
}

// forPeer keeps this machine's own failures, and their paths, in its log.
func (s *Service) forPeer(err error) fault.Wire {
	if fault.Of(err) == fault.Other {
		if !errors.Is(err, context.Canceled) {
			s.log.Error("cannot store an upload", "err", err)
		}
		err = fault.Unavailable.Errorf("it could not store the file; its log says why")
	}
	return fault.ToWire(err)
}

// takeOffer stores an upload, if the peer has committed to it and this node
// holds its bag.
func (s *Service) takeOffer(ctx context.Context, c *stream.Conn, o offer, job *job) error {
	s.catchUp(ctx, o.Height, offerLag)
	view := s.ledger.View()
	bag, err := view.Bag(o.Bag)
	if err != nil {
		return fault.Refused.Errorf("it knows no bag %d", o.Bag)
	}
	if m, err := view.MemberByNode(c.Peer); err != nil || m.Account != bag.Owner {
		return fault.Refused.Errorf("only the owner of bag %d may upload to it", o.Bag)
	}
	if err := view.Permits(c.Peer, bond.ProvideFiles); err != nil {
		return err
	}
	if !slices.Contains(bag.Holders, s.self) {
		return fault.Unavailable.Errorf("it does not hold bag %d", o.Bag)
	}
	return s.keepAndAccept(ctx, job, o.Bag, func(commitment bond.Commitment) error {
		return s.pull(ctx, job, commitment, &source{peer: c.Peer, root: o.CID, conn: c})
	})
}

// keepOwn is an upload to oneself: the bytes have just been put in the store.
func (s *Service) keepOwn(ctx context.Context, bag bond.BagID, id cid.Cid) error {
	job, leave := s.duties.join(id)
	defer leave()
	return s.keepAndAccept(ctx, job, bag, func(c bond.Commitment) error {
		return s.store.AddHold(id, s.hold(cas.Owed, c.Label))
	})
}

// keepAndAccept runs keep, which makes a commitment's bytes durable here, and
// then records this node's acceptance.
func (s *Service) keepAndAccept(ctx context.Context, job *job, bag bond.BagID, keep func(bond.Commitment) error) error {
	var c bond.Commitment
	err := job.exclusive(ctx, func() (err error) {
		if c, err = s.ledger.View().Commitment(bag, job.id); errors.Is(err, fault.NotFound) {
			return fault.Refused.Errorf("it has no final commitment to %s in bag %d", job.id, bag)
		} else if err != nil {
			return err
		}
		return keep(c)
	})
	if err != nil {
		return err
	}
	s.advertiseLater(c.Object)
	if slices.Contains(c.Accepted, s.self) {
		return nil
	}
	wait, cancel := context.WithTimeout(ctx, acceptWait)
	defer cancel()
	err = s.ledger.Submit(wait, s.key, bond.Accept{Node: s.self, Copies: []bond.Copy{{Serial: c.Serial, CID: job.id}}})
	if err != nil && wait.Err() == nil && !errors.Is(err, fault.Unavailable) {
		return fmt.Errorf("accept %s: %w", job.id, err)
	}
	if err != nil {
		s.duties.retryLater()
	}
	return nil
}

// pull brings a commitment's bytes into the store from the holders that have
// accepted it, or else from the uploader, and checks them against it.
func (s *Service) pull(ctx context.Context, job *job, c bond.Commitment, uploader *source) error {
	want := c.Object
	find := func(ctx context.Context, add func(source)) {
		_, holders, _ := Accepted(s.ledger.View(), cas.Name{CID: want.CID})
		for _, p := range shuffled(holders) {
			if uploader == nil || p != uploader.peer {
				add(source{peer: p, root: want.CID, size: want.Size})
			}
		}
		if uploader == nil {
			// A bonded uploader is found like this too.
			_ = s.search(ctx, cas.Name{CID: want.CID}, func(c claim) { add(c.source(want.Size)) })
		}
	}
	session := s.newSession(ctx, want.CID.String(), find, uploader)
	defer session.close()
	_, err := s.store.Fetch(ctx, session, want.CID, cas.FetchOptions{
		Hold:       s.hold(cas.Owed, c.Label),
		MaxSize:    want.Size,
		MaxDAGSize: want.DAGSize,
		Check:      func(got cas.Object) error { return matches(got, want) },
		Progress:   func(done, _ int64) { job.have.Store(done) },
	})
	return err
}

// matches compares what arrived with what was committed to.
func matches(got, want cas.Object) error {
	switch {
	case got.SHA1 != want.SHA1:
		return fault.Corrupt.Errorf("the upload's SHA-1 is %s, but its commitment says %s", got.SHA1, want.SHA1)
	case got.Size != want.Size:
		return fault.Corrupt.Errorf("the upload has %d bytes, but its commitment says %d", got.Size, want.Size)
	case got != want:
		return fault.Corrupt.Errorf("the upload's manifest or structure differs from its commitment")
	}
	return nil
}
