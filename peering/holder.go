package peering

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// heartbeat is how often a holder tells an uploader how far it is.
	heartbeat = 200 * time.Millisecond
	// offerLag is how long a holder waits for the block that an offer names.
	offerLag = 10 * time.Second
)

func (s *Service) handleUpload(ctx context.Context, c *stream.Conn) error {
	o, err := stream.Receive[offer](c)
	if err != nil {
		return err
	}
	job, leave := s.jobs.join(o.CID)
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
	if err := stream.Send(c, request{Verdict: &verdict{s.forPeer(err)}}); err != nil {
		return err
	}
	// The uploader reads the verdict only after the blocks it is still sending.
	c.Drain(2 * maxWindow)
	return nil
}

// forPeer keeps this machine's own failures, and their paths, in its log.
func (s *Service) forPeer(err error) fault.Wire {
	if errors.Is(err, cas.ErrFull) {
		s.log.Warn("no room for an upload", "err", err)
		err = fault.Refused.Errorf("it has no room: its disk is full, or its quota is reached")
	} else if fault.Of(err) == fault.Other {
		if !errors.Is(err, context.Canceled) {
			s.log.Error("cannot store an upload", "err", err)
		}
		err = fault.Unavailable.Errorf("it could not store the file; its log says why")
	}
	return fault.ToWire(err)
}

// takeOffer stores an upload, if the peer may push it and this node holds its bag.
func (s *Service) takeOffer(ctx context.Context, conn *stream.Conn, o offer, job *job) error {
	c, err := s.offered(conn.Peer, o)
	if err != nil { // on a busy ledger, the uploader has seen many blocks that the offer does not need
		s.catchUp(ctx, o.Height, offerLag)
		c, err = s.offered(conn.Peer, o)
	}
	if err != nil {
		return err
	}
	return s.keepUpload(ctx, job, c, func() error {
		near := s.nearSources(c)
		if liaison := peer.ID(o.Liaison); liaison != "" && !slices.Contains(near, liaison) && s.net.Connected(liaison) {
			near = append(near, liaison)
		}
		return s.pull(ctx, job, c, only(c, near), &source{peer: conn.Peer, root: o.CID, conn: conn})
	})
}

// offered returns the commitment that an offer from p is for.
func (s *Service) offered(p peer.ID, o offer) (bond.Commitment, error) {
	view := s.ledger.View()
	c, err := view.BySerial(o.Serial)
	if errors.Is(err, fault.NotFound) || err == nil && c.Object.CID != o.CID {
		return c, fault.Refused.Errorf("it has no final commitment to %s", o.CID)
	} else if err != nil {
		return c, err
	}
	bag, err := view.Bag(c.Bag)
	switch {
	case err != nil:
		return c, err
	case c.Pending() && c.Uploader != p:
		return c, fault.Refused.Errorf("the upload key of %s is node %s: put it again, or reset the key", o.CID, c.Uploader)
	case !slices.Contains(bag.Holders, s.self):
		return c, fault.Unavailable.Errorf("it does not hold bag %d", c.Bag)
	}
	return c, view.Permits(p, bond.ProvideFiles)
}

// keepOwn is an upload to oneself: the bytes have just been put in the store.
func (s *Service) keepOwn(ctx context.Context, o offer) error {
	job, leave := s.jobs.join(o.CID)
	defer leave()
	c, err := s.offered(s.self, o)
	if err != nil {
		return err
	}
	return s.keepUpload(ctx, job, c, func() error { return s.store.AddHold(o.CID, s.hold(cas.Owed, c.Label)) })
}

// keepUpload returns nil only if the object is on disk here.
func (s *Service) keepUpload(ctx context.Context, job *job, c bond.Commitment, keep func() error) error {
	// An upload is also how a user mends an object, so damage must be known first.
	if s.stored(c) {
		_ = s.store.Check(ctx, c.Object.CID, nil) // it marks what it finds
	}
	if err := s.keepAndAccept(ctx, job, c, s.say.uploaded, keep); err != nil || s.stored(c) {
		return err
	}
	return fault.Unavailable.Errorf("%s was deleted or damaged during its upload", c.Object.CID)
}
