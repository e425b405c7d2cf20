package peering

import (
	"cmp"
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

	stop := job.beat(ctx, func(have int64) error { return stream.Send(c, request{Have: have}) })
	err = s.takeOffer(ctx, c, o, job)
	stop()
	if err := stream.Send(c, request{Verdict: &verdict{s.forPeer(err)}}); err != nil {
		return err
	}
	// The uploader reads the verdict only after the blocks it is still sending.
	c.Drain(2 * maxWindow)
	return nil
}

// beat tells how far the job is, until that fails or stop is called.
func (j *job) beat(ctx context.Context, tell func(have int64) error) (stop func()) {
	var beating sync.WaitGroup
	ctx, done := context.WithCancel(ctx)
	beating.Go(func() {
		for stream.Sleep(ctx, heartbeat) && tell(j.have.Load()) == nil {
		}
	})
	return func() {
		done()
		beating.Wait()
	}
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
	// On a busy ledger, the uploader has seen many blocks that the offer does
	// not need. But an IPFS peer's address may be in the last.
	if err != nil || len(o.From) > 0 {
		s.catchUp(ctx, o.Height, offerLag)
		c, err = s.offered(conn.Peer, o)
	}
	if err != nil {
		return err
	}
	if len(o.Liaison) == 0 && c.Pending() {
		s.receipts.add(c.Serial, 0)
	}
	ctx, cancel := job.displaceEarly(ctx, o.Early)
	defer cancel()
	return s.keepUpload(ctx, job, c, s.say.uploaded, func() error { return s.pullOffered(ctx, job, c, o, conn) })
}

// pullOffered takes an upload from other holders if it can, and otherwise from the uploader.
func (s *Service) pullOffered(ctx context.Context, job *job, c bond.Commitment, o offer, conn *stream.Conn) error {
	near := s.nearSources(c)
	if liaison := peer.ID(o.Liaison); liaison != "" && !slices.Contains(near, liaison) && s.net.Connected(liaison) {
		near = append(near, liaison)
	}
	if o.Early {
		return s.copyEarly(ctx, job, c, near)
	}
	uploader := source{peer: peer.ID(o.From), root: o.CID, size: c.Object.Size}
	if uploader.peer == "" {
		uploader.peer, uploader.conn = conn.Peer, conn
	}
	return s.pull(ctx, job, c, only(c, near), &uploader)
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
	bag, err := s.newBagCache().of(c)
	from := cmp.Or(peer.ID(o.From), p)
	switch m, _ := registrant(view, from); {
	case err != nil:
		return c, err
	case len(o.From) > 0 && m.Node != p:
		return c, fault.Refused.Errorf("%s is no IPFS peer of this account", from)
	case c.Pending() && c.Uploader == "":
		return c, fault.Refused.Errorf("%s waits for an upload over HTTP: put it again, or reset the key", o.CID)
	case c.Pending() && c.Uploader != from:
		return c, fault.Refused.Errorf("the upload key of %s is node %s: put it again, or reset the key", o.CID, c.Uploader)
	case slices.Contains(c.Declined, s.self):
		return c, fault.Refused.Errorf("it declines %s, for its blacklist", o.CID)
	case !slices.Contains(bag.Holders, s.self):
		return c, fault.Unavailable.Errorf("it does not hold bag %d", c.Bag)
	}
	return c, view.Permits(p, bond.ProvideFiles)
}

// keepOwn is an upload to oneself: the bytes have just been put in the store,
// unless they are an IPFS peer's.
func (s *Service) keepOwn(ctx context.Context, o offer, have func(int64)) error {
	job, leave := s.jobs.join(o.CID)
	defer leave()
	c, err := s.offered(s.self, o)
	if err != nil {
		return err
	}
	return s.keepUpload(ctx, job, c, s.say.uploaded, func() error {
		if len(o.From) == 0 {
			return s.store.AddHold(o.CID, s.hold(cas.Owed, c.Label))
		}
		defer job.beat(ctx, func(done int64) error { have(done); return nil })()
		return s.pullOffered(ctx, job, c, o, nil)
	})
}

// keepUpload returns nil only if the object is on disk here.
func (s *Service) keepUpload(ctx context.Context, job *job, c bond.Commitment, say batcher[bond.Copy], keep func() error) error {
	if err := s.admitUpload(ctx, c); err != nil {
		return err
	}
	s.wanted.note(c.Object.CID)
	defer s.wanted.note(c.Object.CID) // for the holders that copy from here
	// An upload is also how a user mends an object, so damage must be known first.
	if s.stored(c) {
		_ = s.store.Check(ctx, c.Object.CID, nil) // it marks what it finds
	}
	// The bytes of some uploads are in the store without a fetch, which would have screened them.
	screened := func() error {
		before, _ := s.store.Stat(c.Object.CID) // what is absent has no holds
		if err := keep(); err != nil || s.holds(before, cas.Owed) {
			return err
		}
		if entry := listed(s.lists.Check(ctx, c.Object.CID, c.Object.CID, true)); entry != nil {
			return errors.Join(entry, s.Release(c.Object.CID, cas.Owed))
		}
		return nil
	}
	if err := s.keepAndAccept(ctx, job, c, say, screened); err != nil || s.stored(c) {
		return err
	}
	return fault.Unavailable.Errorf("%s was deleted or damaged during its upload", c.Object.CID)
}
