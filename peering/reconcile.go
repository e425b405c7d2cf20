package peering

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/internal/wait"
)

const (
	// pageSize is how many records are read from one state of the ledger, which
	// cannot be pruned while it is in use.
	pageSize = 512
	// A pass that is not urgent waits this many times what the last one took.
	passRest = 5
	// routinePass is how often the ledger is gone through with no cause.
	routinePass = time.Hour
	// declinedObjects stands, in place of a bag to go through, for all that some provider declines.
	declinedObjects bond.BagID = 0
)

// reconcile keeps the store in step with what the ledger says this node
// holds. Events make it prompt; passes over the state make it complete.
func (s *Service) reconcile(ctx context.Context) {
	updates, damage := s.ledger.Watch(ctx), s.store.WatchDamage(ctx)
	s.duties.pass(sometime)
	s.startWorkers()
	s.server.Go(s.makePasses)
	s.server.Go(s.freeRemoved)
	tick, routine := time.Tick(retryEvery), time.Tick(routinePass)
	for {
		select {
		case <-ctx.Done():
			return
		case <-routine:
			s.duties.pass(sometime)
		case <-tick:
			s.duties.retry()
		case <-damage:
			s.queueDamaged()
		case u := <-updates:
			if u.Gap {
				s.duties.pass(now)
				signal(s.removals)
			} else if s.ledger.WaitCaughtUp(ctx) {
				// A busy node often trails for a moment. Were it to drop events then,
				// each moment would cost a pass over all that it holds.
				s.noteEvents(ctx, u.Events)
			}
		}
	}
}

func (s *Service) queueDamaged() {
	for id, err := range s.store.Damaged() {
		// Two holders with the same bad block would otherwise ask each other without a pause.
		if err == nil && s.duties.trouble(id) == nil {
			s.duties.add(quickLane, id)
		}
	}
}

// noteEvents queues the objects and bags that events concern.
func (s *Service) noteEvents(ctx context.Context, events []bond.Event) {
	bags := s.newBagCache()
	if me, _ := bags.view.MemberByNode(s.self); !me.Served {
		return
	}
	// The holders of a declined object are not its bag's.
	first, _ := firstOf(bags.view.Declined(0), 1)
	declines, looked := len(first) > 0, map[bond.Serial]bool{}
	for _, e := range events {
		switch e.Kind {
		case bond.ProvidersChanged, bond.SettingsChanged:
			s.duties.pass(now)
		case bond.MemberChanged:
			if e.Node == s.self {
				s.duties.pass(now)
			} else if declines {
				s.duties.passBag(declinedObjects)
			}
		case bond.BlacklistChanged:
			if e.Account == s.account || e.Account == bond.ChannelList {
				s.duties.pass(now)
			}
		case bond.Declined:
			if s.isDue(ctx, bags, e) {
				s.duties.add(quickLane, e.CID)
			}
		case bond.BagMoved:
			s.duties.passBag(e.Bag)
		case bond.Dismissed:
			if e.Node == s.self {
				signal(s.removals)
			}
		case bond.Accepted, bond.Disclaimed, bond.Moved:
			if (e.Node == s.self || declines || bags.heldHere(e.Bag)) && !looked[e.Serial] && !s.isAccepting(e) {
				if looked[e.Serial] = true; s.isDue(ctx, bags, e) {
					s.duties.add(quickLane, e.CID)
				}
			}
		case bond.Committed:
			s.committed.note(e.CID)
			// If the upload never comes, a bonded uploader can be pulled from.
			if (bags.heldHere(e.Bag) || declines && s.isDue(ctx, bags, e)) && bags.bonded(e.Node) {
				s.duties.postpone(e.CID, errAwaitingUpload)
			}
		}
	}
}

// isAccepting reports whether e tells of another's copy of an upload whose acceptance
// this node has under way too. That, or its failure, has the object looked at.
func (s *Service) isAccepting(e bond.Event) bool {
	_, underWay := s.say.uploaded.underWay.Load(bond.Copy{Serial: e.Serial, CID: e.CID})
	return underWay && e.Kind == bond.Accepted && e.Node != s.self
}

// isDue spares the workers the many events that leave nothing to do.
func (s *Service) isDue(ctx context.Context, bags *bagCache, e bond.Event) bool {
	c, err := bags.view.BySerial(e.Serial)
	if err != nil {
		return !errors.Is(err, fault.NotFound)
	}
	due, err := s.dutyOf(ctx, bags, c)
	return due != nothingDue || err != nil
}

// makePasses goes through the ledger whenever events are not enough.
func (s *Service) makePasses(ctx context.Context) {
	var rested time.Time
	for {
		select {
		case <-s.duties.wanted:
		case <-time.After(firstRetry):
		case <-ctx.Done():
			return
		}
		// Mid-way through old blocks, the state names objects that are long gone.
		if !s.ledger.WaitCaughtUp(ctx) {
			return
		}
		if me, _ := s.ledger.View().MemberByNode(s.self); !me.Served {
			continue
		}
		least, began := now, time.Now()
		if began.After(rested) && !s.duties.crowded() {
			least = sometime
		}
		var err error
		all, bags := s.duties.takePass(least)
		if all != never || len(bags) > 0 {
			err = s.abandonUnowed()
		}
		if all != never {
			err = errors.Join(err, s.queueDuties(ctx, all == now || len(bags) > 0, bond.View.AllCommitments))
			rested = time.Now().Add(min(passRest*time.Since(began), lastRetry))
		} else {
			for bag := range bags {
				err = errors.Join(err, s.queueDuties(ctx, true, func(v bond.View, from bond.Serial) iter.Seq2[bond.Commitment, error] {
					if bag == declinedObjects {
						return v.Declined(from)
					}
					return v.Commitments(bag, from)
				}))
			}
		}
		if err != nil && ctx.Err() == nil {
			s.log.Error("cannot list what this node owes", "err", err)
			s.duties.pass(sometime)
		}
	}
}

// listing yields commitments in the order of their serials, from one on.
type listing func(bond.View, bond.Serial) iter.Seq2[bond.Commitment, error]

// eachPage calls fn with the commitments of a listing, some at a time, each
// time as the ledger then has them.
func (s *Service) eachPage(ctx context.Context, list listing, fn func(*bagCache, []bond.Commitment) error) error {
	for from := bond.Serial(0); ctx.Err() == nil; {
		bags := s.newBagCache()
		page, err := firstOf(list(bags.view, from), pageSize)
		if err == nil {
			err = fn(bags, page)
		}
		if err != nil || len(page) < pageSize {
			return err
		}
		from = page[pageSize-1].Serial + 1
	}
	return ctx.Err()
}

func firstOf[T any](all iter.Seq2[T, error], n int) (first []T, _ error) {
	for v, err := range all {
		if err != nil {
			return nil, err
		}
		if first = append(first, v); len(first) == n {
			break
		}
	}
	return first, nil
}

// queueDuties queues each listed object that this node has something to do about.
// It rests between pages, unless it is urgent or an urgent pass waits behind it.
func (s *Service) queueDuties(ctx context.Context, urgent bool, list listing) error {
	pass := wait.NewPass()
	return s.eachPage(ctx, list, func(bags *bagCache, page []bond.Commitment) error {
		found := false
		for _, c := range page {
			if due, err := s.dutyOf(ctx, bags, c); err != nil {
				return err
			} else if due != nothingDue {
				s.duties.add(quickLane, c.Object.CID)
				found = true
			}
		}
		// Where there is work, the workers set the pace.
		if !found && !urgent && !s.duties.pressed() {
			return pass.Rest(ctx)
		}
		for found && s.duties.crowded() && stream.Sleep(ctx, 10*time.Millisecond) {
			bags.view = bond.View{} // let the ledger prune it
		}
		return nil
	})
}

// bagCache reads each bag once from one state of the ledger.
type bagCache struct {
	self    peer.ID
	view    bond.View
	bags    map[bond.BagID]bond.Bag
	sources map[peer.ID]bool
}

func (s *Service) newBagCache() *bagCache {
	return &bagCache{s.self, s.ledger.View(), map[bond.BagID]bond.Bag{}, map[peer.ID]bool{}}
}

func (c *bagCache) get(id bond.BagID) (bag bond.Bag, err error) {
	bag, ok := c.bags[id]
	if !ok {
		if bag, err = c.view.Bag(id); err == nil {
			c.bags[id] = bag
		}
	}
	return bag, err
}

// of returns an object's bag, with the holders that the object has.
func (c *bagCache) of(object bond.Commitment) (bond.Bag, error) {
	bag, err := c.get(object.Bag)
	if err != nil {
		return bag, err
	}
	return c.view.Placed(object, bag)
}

// bonded reports whether p may be the source of some object.
func (c *bagCache) bonded(p peer.ID) bool {
	may, known := c.sources[p]
	if !known {
		may = c.view.MaySource(p, 0) == nil
		c.sources[p] = may
	}
	return may
}

func (c *bagCache) heldHere(id bond.BagID) bool {
	bag, _ := c.get(id) // one that is gone has no holders
	return slices.Contains(bag.Holders, c.self)
}
