package peering

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// safeCopies is how many holders must have an upload before it returns.
const safeCopies = 2

// offer starts an upload stream. The holder then asks for the blocks that it
// lacks, as in any download, and ends with a verdict.
type offer struct {
	Bag    bond.BagID  `cbor:"1,keyasint"`
	CID    cid.Cid     `cbor:"2,keyasint"`
	Height bond.Height `cbor:"3,keyasint"` // the commitment is final there
}

// UploadProgress hears how many bytes the nth copy has, counting from 1.
type UploadProgress func(nth int, done, total int64)

// Upload commits to objects that the store holds on this channel, all or none,
// in a bag, which for 0 is the account's first. For each it returns the holders
// that have it on disk: two or more, or one if no other could be reached. The
// rest copy it in their own time.
func (s *Service) Upload(ctx context.Context, id bond.BagID, items []bond.Item, progress UploadProgress) (holders [][]peer.ID, _ error) {
	if err := s.ledger.Submit(ctx, s.key, bond.Commit{Bag: id, Items: items}); err != nil {
		return nil, err
	}
	view := s.ledger.View()
	me, err := view.Member(s.account)
	if err != nil {
		return nil, err
	}
	bag, err := view.Bag(cmp.Or(id, me.Bag))
	if err != nil {
		return nil, err
	}
	for _, it := range items {
		some, err := s.uploadOne(ctx, bag, it.Object, progress)
		if err != nil {
			return nil, err
		}
		holders = append(holders, some)
	}
	return holders, nil
}

func (s *Service) uploadOne(ctx context.Context, bag bond.Bag, object cas.Object, progress UploadProgress) ([]peer.ID, error) {
	s.advertiseLater(object)

	nth := func(n int) func(int64) {
		return func(done int64) { progress(n, min(done, object.Size), object.Size) }
	}
	liaison, err := s.findLiaison(ctx, bag, object.CID, nth(1))
	if err != nil {
		return nil, err
	}
	others := slices.DeleteFunc(slices.Clone(bag.Holders), func(p peer.ID) bool { return p == liaison })
	copies := s.awaitCopies(ctx, others, bag.ID, object.CID, nth(2))
	return append([]peer.ID{liaison}, copies...), ctx.Err()
}

// findLiaison pushes to one holder after another until one has the object.
func (s *Service) findLiaison(ctx context.Context, bag bond.Bag, id cid.Cid, have func(int64)) (peer.ID, error) {
	holders := shuffled(bag.Holders)
	slices.SortStableFunc(holders, func(a, b peer.ID) int { return s.distance(a) - s.distance(b) })
	var (
		failures troubles
		furthest int64
		brokeAt  time.Time // when a push that had got further than any before failed
	)
	for {
		for _, holder := range holders {
			before := furthest
			err := s.push(ctx, holder, bag.ID, id, func(done int64) {
				furthest = max(furthest, done)
				have(done)
			})
			if err == nil {
				return holder, nil
			}
			if ctx.Err() != nil {
				return "", ctx.Err()
			}
			failures.note(holder, err)
			if furthest > before && errors.Is(err, fault.Unavailable) {
				brokeAt = time.Now()
			}
		}
		if time.Since(brokeAt) > patience || !stream.Sleep(ctx, retryEvery) {
			return "", failures.explain("no holder took " + id.String())
		}
	}
}

// distance ranks this node before those it is connected to, and those before the rest.
func (s *Service) distance(p peer.ID) int {
	switch {
	case p == s.self:
		return 0
	case s.net.Connected(p):
		return 1
	}
	return 2
}

// awaitCopies offers the object to all of holders, who take it from the
// liaison if they can. It returns when enough have it or all have failed.
func (s *Service) awaitCopies(ctx context.Context, holders []peer.ID, bag bond.BagID, id cid.Cid, have func(int64)) []peer.ID {
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	var (
		pushes   sync.WaitGroup
		mu       sync.Mutex
		furthest int64
		copies   []peer.ID
	)
	for _, holder := range holders {
		pushes.Go(func() {
			err := s.push(ctx, holder, bag, id, func(done int64) {
				mu.Lock()
				defer mu.Unlock()
				furthest = max(furthest, done)
				have(furthest)
			})
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				if copies = append(copies, holder); 1+len(copies) >= safeCopies {
					enough()
				}
			} else if ctx.Err() == nil {
				s.log.Warn("a holder did not take an upload", "holder", holder, "cid", id, "err", err)
			}
		})
	}
	pushes.Wait()
	return copies
}

// push returns nil once the holder has the object on disk.
func (s *Service) push(ctx context.Context, holder peer.ID, bag bond.BagID, id cid.Cid, have func(int64)) error {
	if holder == s.self {
		return s.keepOwn(ctx, bag, id)
	}
	c, done, err := stream.Dial(ctx, s.net, holder, uploadProtocol)
	if err != nil {
		return err
	}
	defer done()
	if err := stream.Send(c, offer{bag, id, s.ledger.Head().Height}); err != nil {
		return err
	}
	v, err := s.serve(c, id, func() error { return nil }, have) // the holder checks an upload
	if err != nil {
		return err
	}
	if err := v.Err.Err(); err != nil {
		return err
	}
	s.catchUp(ctx, v.Height, ledgerLag) // so that this node can name the holder
	return nil
}

// Delete takes an object out of this account's bag. Its holders free it once
// that is final.
func (s *Service) Delete(ctx context.Context, id cid.Cid) error {
	view := s.ledger.View()
	bag, err := view.BagNamed(s.account, "")
	if err != nil {
		return err
	}
	c, err := view.Commitment(bag.ID, id)
	if err != nil {
		return err
	}
	return s.ledger.Submit(ctx, s.key, bond.Delete{Objects: bond.Select(c.Serial)})
}

func shuffled(peers []peer.ID) []peer.ID {
	peers = slices.Clone(peers)
	rand.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	return peers
}
