package peering

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// smallObject is the most that the quick lane copies, and that is asked of one source alone.
const smallObject = 1 << 20

var (
	errAwaitingUpload = errors.New("it waits for the upload")
	errUnderWay       = errors.New("it is being copied already")
	// errOtherLane ends a try that has been handed on.
	errOtherLane = errors.New("the object is queued again")
)

// duty is what a commitment asks of this node.
type duty int

const (
	nothingDue  duty = iota
	mustFetch        // it owes the object, and lacks it or has it damaged
	mustAccept       // it has the object, and the ledger does not know
	mayShed          // its copy is no longer needed
	mustOwnUp        // its accepted copy is damaged, and the channel's blacklist forbids mending it
	mustDecline      // it has or owes the object, which its own blacklist forbids
	mustLift         // it declines the object, which its list no longer forbids
)

func (s *Service) dutyOf(ctx context.Context, bags *bagCache, c bond.Commitment) (duty, error) {
	bag, err := bags.of(c)
	if err != nil {
		return nothingDue, err
	}
	holder, accepted, damaged := slices.Contains(bag.Holders, s.self), slices.Contains(c.Accepted, s.self), slices.Contains(c.Damaged, s.self)
	lists, declined := s.lists.now(), slices.Contains(c.Declined, s.self)
	if holder || accepted || damaged || declined {
		switch barred := s.barring(ctx, lists.own, c); {
		case barred != nil && listed(barred) == nil:
			return nothingDue, barred
		case barred != nil && !declined:
			return mustDecline, nil
		case barred == nil && declined:
			return mustLift, nil
		}
	}
	if !holder && (accepted || damaged || slices.Contains(c.Withheld, s.self)) {
		if spare, err := bags.view.Spare(c, bag); err != nil || slices.Contains(spare, s.self) {
			return mayShed, err
		}
	}
	stored := s.stored(c)
	switch {
	case !stored && (holder || accepted || damaged):
		if lists.channel.refusedLately(c.Object.CID) || listed(s.barring(ctx, lists.channel, c)) != nil {
			if accepted {
				return mustOwnUp, nil
			}
			return nothingDue, nil // no one may give it
		}
		return mustFetch, nil
	case declined && !c.Pending() && len(c.Accepted) == 0:
		return nothingDue, nil // a copy here may be the last, on record or not
	case !stored || accepted:
		return nothingDue, nil
	case holder || damaged:
		return mustAccept, nil
	}
	// The bag moved on before this copy was on record. Only a record gets it freed,
	// unless a removal may be on its way already, or another bag accounts for the copy.
	owes, err := bags.view.Owes(s.self, c.Object.CID)
	if me, _ := bags.view.MemberByNode(s.self); owes || me.State != bond.StateActive {
		return nothingDue, err
	}
	if s.hasRemovals(bags.view) {
		s.passAfterRemovals()
		return nothingDue, err
	}
	return mustAccept, err
}

// stored reports whether the commitment's bytes are here as this node's duty.
func (s *Service) stored(c bond.Commitment) bool {
	held, err := s.store.Stat(c.Object.CID)
	return err == nil && held.Object == c.Object && s.holds(held, cas.Owed) && !held.Damaged
}

// Mend has a damaged object fetched again now, if this node owes it.
func (s *Service) Mend(id cid.Cid) { s.duties.add(quickLane, id) }

func (s *Service) startWorkers() {
	for l, workers := range [lanes]int{quickLane: 32, pacedLane: 16, bulkLane: 3, searchLane: 3} {
		for range workers {
			s.server.Go(func(ctx context.Context) { s.work(ctx, lane(l)) })
		}
	}
}

func (s *Service) work(ctx context.Context, l lane) {
	for {
		id, ok := s.duties.next(ctx, l)
		if !ok {
			return
		}
		began := time.Now()
		switch err := s.settle(ctx, l, id); {
		case err == nil:
			s.duties.done(id, began)
		case errors.Is(err, errOtherLane) || ctx.Err() != nil:
		case s.duties.postpone(id, err) && !errors.Is(err, errAwaitingUpload) && !errors.Is(err, errUnderWay):
			s.log.Warn("cannot bring an object in line with the ledger; will try again", "cid", id, "err", err)
		}
	}
}

// settle does what each commitment to one object asks of this node.
func (s *Service) settle(ctx context.Context, l lane, id cid.Cid) error {
	if !s.ledger.WaitCaughtUp(ctx) {
		return ctx.Err()
	}
	job, leave := s.jobs.join(id)
	defer leave()
	if len(job.turn) > 0 { // waiting for a long copy would take a worker from the rest
		return errUnderWay
	}
	bags := s.newBagCache()
	all, err := bags.view.ByCID(id)
	if err != nil {
		return err
	}
	duties := make([]duty, len(all))
	for i, c := range all {
		if duties[i], err = s.dutyOf(ctx, bags, c); err != nil {
			return err
		}
	}
	var errs []error
	// What had arrived of an object that is no longer owed would lie there for good.
	if last := s.duties.trouble(id); last != nil && !slices.Contains(duties, mustFetch) {
		errs = append(errs, s.store.Abandon(id, s.channel))
	}
	for i, c := range all {
		switch duties[i] {
		case mayShed:
			errs = append(errs, s.shed(ctx, l, job, c))
		case mustFetch, mustAccept:
			err := s.keepAndAccept(ctx, job, c, s.say.copied, func() error { return s.copy(ctx, l, job, c) })
			if seenListed(err) == nil { // which leaves nothing to try again
				errs = append(errs, err)
			}
		case mustOwnUp:
			tell(ctx, s, s.say.damaged, job, c.Serial)
		case mustDecline:
			errs = append(errs, s.noteCause(c, s.barring(ctx, s.lists.now().own, c)))
			tell(ctx, s, s.say.declined, job, c.Serial)
		case mustLift:
			tell(ctx, s, s.say.lifted, job, c.Serial)
		case nothingDue:
		}
	}
	return errors.Join(errs...)
}

// copy fetches an object in the manner of a lane, or hands it on to the next.
func (s *Service) copy(ctx context.Context, l lane, job *job, c bond.Commitment) error {
	handOn := func(to lane) error {
		if slices.Contains(c.Accepted, s.self) { // mending takes more than a moment
			tell(ctx, s, s.say.damaged, job, c.Serial)
		}
		s.duties.add(to, job.id)
		return errOtherLane
	}
	var err error
	switch near := s.nearSources(c); {
	case c.Pending() && s.ledger.View().MaySource(c.Uploader, c.Object.Size) != nil:
		return nil // the upload, or another holder's acceptance, is the next news
	case c.Pending() && !s.isLiaison(c):
		return errAwaitingUpload
	case l == searchLane:
		err = s.pull(ctx, job, c, s.everySource(c), nil)
	case len(near) == 0:
		return handOn(searchLane)
	case l == quickLane && c.Object.DAGSize > smallObject:
		return handOn(bulkLane)
	case l == quickLane && s.meter.Paces(s.awaits(c)):
		return handOn(pacedLane)
	default:
		if err = s.pull(ctx, job, c, only(c, near), nil); err != nil && !errors.Is(err, cas.ErrFull) && seenListed(err) == nil {
			return handOn(searchLane)
		}
	}
	if seenListed(err) != nil {
		return err
	} else if list := s.lists.now().channel; list.bearsOut(listed(err)) {
		list.refused.Add(job.id, time.Now())
		if slices.Contains(c.Accepted, s.self) {
			tell(ctx, s, s.say.damaged, job, c.Serial)
		}
		return nil
	}
	if s.room.note(c, err); err != nil && c.Pending() && !errors.Is(err, cas.ErrFull) {
		return errAwaitingUpload
	}
	if err != nil && slices.Contains(c.Accepted, s.self) {
		tell(ctx, s, s.say.damaged, job, c.Serial)
	}
	return err
}

// isLiaison reports whether this node is the holder that an uploader would try
// first. Only that one pulls from it, so that the bytes leave it once.
func (s *Service) isLiaison(c bond.Commitment) bool {
	for _, p := range s.byRate(s.holdersOf(c), c.Object.CID) {
		if p == s.self || s.net.Connected(p) {
			return p == s.self
		}
	}
	return false
}

// nearSources returns the connected nodes that have accepted c.
func (s *Service) nearSources(c bond.Commitment) []peer.ID {
	return slices.DeleteFunc(shuffled(c.Accepted), func(p peer.ID) bool { return p == s.self || !s.net.Connected(p) })
}

// only offers these peers, and for a small object just the first.
func only(c bond.Commitment, peers []peer.ID) finder {
	if c.Object.DAGSize <= smallObject {
		peers = peers[:min(len(peers), 1)]
	}
	return offering(c, peers)
}

func offering(c bond.Commitment, peers []peer.ID) finder {
	return func(_ context.Context, add func(source)) {
		for _, p := range peers {
			add(source{peer: p, root: c.Object.CID, size: c.Object.Size})
		}
	}
}

// everySource adds those with damaged copies, a bonded uploader, and whoever a search finds.
func (s *Service) everySource(c bond.Commitment) finder {
	return func(ctx context.Context, add func(source)) {
		if c.Pending() {
			offering(c, []peer.ID{c.Uploader})(ctx, add)
			return
		}
		_, holders, _ := Accepted(s.ledger.View(), cas.Name{CID: c.Object.CID})
		offering(c, append(shuffled(holders), c.Damaged...))(ctx, add)
		_ = s.search(ctx, cas.Name{CID: c.Object.CID}, func(found claim) { add(found.source(c.Object.Size)) })
	}
}

// keepAndAccept runs keep, which makes a commitment's bytes durable here, unless
// they are. If they then are, it queues this node's acceptance. If they turn out
// to be on its own blacklist, it declines them before it returns the refusal.
func (s *Service) keepAndAccept(ctx context.Context, job *job, c bond.Commitment, say batcher[bond.Copy], keep func() error) error {
	var stored bool
	err := job.exclusive(ctx, func() (err error) {
		if stored = s.stored(c); stored {
			return nil
		}
		// What was freed while this waited for its turn must not come back.
		if _, err := s.ledger.View().BySerial(c.Serial); err != nil {
			return err
		}
		if err = keep(); err == nil && s.stored(c) {
			if stored = true; !ledgerSuffices(c.Object) {
				s.advertiseLater(c.Object)
			}
		}
		return err
	})
	if entry := seenListed(err); entry != nil {
		return s.turnDown(ctx, c, entry)
	}
	if latest, gone := s.ledger.View().BySerial(c.Serial); stored && !slices.Contains(latest.Accepted, s.self) {
		tell(ctx, s, say, job, bond.Copy{Serial: c.Serial, CID: job.id})
	} else if errors.Is(gone, fault.NotFound) && !errors.Is(err, fault.Corrupt) { // an uploader is told why it was rejected
		return nil
	}
	return err
}

// pull brings a commitment's bytes into the store, and checks them against it.
// The uploader, if any, is asked only for what the others cannot give.
func (s *Service) pull(ctx context.Context, job *job, c bond.Commitment, find finder, uploader *source) error {
	want := c.Object
	sent := &delivery{receipts: s.receipts, upload: c}
	if uploader != nil {
		uploader = new(sent.watch(*uploader))
	}
	session := s.paced(ctx, s.newSession(ctx, want.CID.String(), func(ctx context.Context, add func(source)) {
		find(ctx, func(src source) { add(sent.watch(src)) })
	}, uploader), want.DAGSize, onceTrue(func() bool { return uploader != nil || s.awaits(c) }))
	defer session.close()
	_, err := s.store.Fetch(ctx, session, want.CID, cas.FetchOptions{
		Hold:       s.hold(cas.Owed, c.Label),
		MaxSize:    want.Size,
		MaxDAGSize: want.DAGSize,
		Graph:      want.Graph,
		Served:     uploader != nil,
		Blacklist:  s.lists.forFetch(),
		Check:      func(got cas.Object) error { return matches(got, want) },
		Progress:   func(done, _ int64) { job.have.Store(done) },
	})
	if sent.mismatched(err) {
		return s.reject(ctx, c, nil, err)
	}
	return err
}
