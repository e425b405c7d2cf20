package peering

import (
	"cmp"
	"context"
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// An audit asks for one random leaf, and its ancestors, of so many random objects.
	auditObjects = 4
	// auditSpread is how many objects after a random serial it chooses among, so
	// that those after a gap in the serials are not favoured much.
	auditSpread  = 32
	auditTimeout = time.Minute
	auditsAtOnce = 4
	maxAuditPath = 64

	// A provider lacks data if guiltyAudits of the last auditMemory found something
	// new missing, or if one thing was missing guiltyMisses times running. Rot on
	// an honest disk does neither, since the first miss has it mended.
	auditMemory  = 10
	guiltyAudits = 5
	guiltyMisses = 4
	// cleanAudits in a row clear a report, and let a suspended provider return.
	cleanAudits = 5
	// mendingTime is the least time before a missing block is asked for again.
	mendingTime = 5 * time.Second
	maxSuspects = 8
)

// record is what this node's audits have shown of one provider.
type record struct {
	misses   uint16 // a bit for each audit, the latest lowest
	clean    int    // audits in a row with no miss and no suspect
	suspects map[bond.Serial]*suspect
	shelved  map[bond.Serial]*suspect // those that it has declined since
	guilty   bool
	last     bond.Report // the latest evidence
	// pleas are the objects that it withholds for the channel's list, on its word alone.
	pleas map[bond.Serial]bond.Content
}

// suspect is an object that was found missing, or that its holder says is damaged.
type suspect struct {
	block  cid.Cid // undefined for declared damage, or an outage
	misses int
	since  time.Time
	asked  time.Time
}

// Vouches reports whether this node has nothing against a provider that waits
// to become active. One suspended for missing data must have passed its audits.
func (s *Service) Vouches(m bond.Member) bool {
	if onProbation(m) {
		strikes, passed := s.vouched.Load(m.Node)
		return passed && strikes == m.Strikes
	}
	return m.Suspension.Cause != bond.Cause(bond.Unreachable) || s.net.Connected(m.Node)
}

// auditOthers audits each other provider, once in each of the channel's intervals.
func (s *Service) auditOthers(ctx context.Context) {
	records := map[peer.ID]*record{}
	for {
		// So that the audited cannot tell when.
		share := 0.5 + rand.Float64()
		if !s.pause(ctx, time.Now(), func(c bond.Settings) time.Duration { return time.Duration(share * float64(c.AuditEvery())) }) {
			return
		}
		view := s.ledger.View()
		active, err := view.Active()
		waiting, failed := view.Candidates()
		if !s.isActive() || err != nil || failed != nil {
			continue
		}
		var audits errgroup.Group
		audits.SetLimit(auditsAtOnce)
		kept := map[peer.ID]*record{}
		for _, m := range append(active, slices.DeleteFunc(waiting, func(m bond.Member) bool { return !onProbation(m) })...) {
			r := records[m.Node]
			if r == nil {
				r = &record{suspects: map[bond.Serial]*suspect{}}
			}
			if kept[m.Node] = r; m.Node != s.self {
				audits.Go(func() error { s.audit(ctx, m, r); return nil })
			}
		}
		_, records = audits.Wait(), kept
	}
}

func onProbation(m bond.Member) bool { return m.Suspension.Cause == bond.Cause(bond.MissingData) }

// audit checks a provider once more, and acts on its record. One that does not
// answer at all is unreachable, which is another matter.
func (s *Service) audit(ctx context.Context, m bond.Member, r *record) {
	answers := func() bool {
		report, ok := s.call(ctx, []peer.ID{m.Node}, nil)[m.Node]
		s.catchUp(ctx, report.Height, ledgerLag)
		return ok && s.ledger.Head().Height >= report.Height
	}
	if !s.net.Connected(m.Node) || !answers() {
		return
	}
	missing, chosen, undecided := map[bond.Serial]cid.Cid{}, s.toAudit(m, r), 0
	for _, c := range chosen {
		switch block, err := s.auditObject(ctx, m, r, c); {
		case errors.Is(err, errUndecided):
			undecided++
		case errors.Is(err, fault.Unavailable):
			missing[c.Serial] = cid.Undef
		case err != nil:
			missing[c.Serial] = block
		default:
			delete(r.suspects, c.Serial)
		}
	}
	// An audit that shows nothing clears only a provider that has nothing to show.
	if undecided == len(chosen) && (undecided > 0 || r.declinesAMiss()) {
		return
	}
	// It may have been told to free them in a block that this node had not seen.
	if len(missing) > 0 && !answers() || ctx.Err() != nil {
		return
	}
	s.judge(m, r, missing)
	switch {
	case !onProbation(m):
		s.maintain(r.last, r.guilty)
	case r.clean >= cleanAudits:
		s.vouched.Store(m.Node, m.Strikes)
	default:
		s.vouched.Delete(m.Node)
	}
}

// auditObject returns the block of c that did not come, and what that counts as: see excuse.
func (s *Service) auditObject(ctx context.Context, m bond.Member, r *record, c bond.Commitment) (block cid.Cid, _ error) {
	lists := s.lists.now()
	if barred := cmp.Or(lists.checkObject(c.Object), s.barring(ctx, lists.own, c)); barred != nil {
		return block, passIfListed(barred) // this node may not fetch it
	}
	err := error(fault.Unavailable)
	if !slices.Contains(c.Damaged, m.Node) {
		if known := r.suspects[c.Serial]; known != nil {
			block = known.block
		}
		block, err = s.sample(ctx, m.Node, c.Object.CID, block)
	}
	return block, s.excuse(ctx, m, r, c, block, err)
}

// toAudit returns the suspects that are due, and some objects at random.
func (s *Service) toAudit(m bond.Member, r *record) (chosen []bond.Commitment) {
	view := s.ledger.View()
	r.shelve(view, m.Node)
	for n, known := range r.suspects {
		if c, _ := view.BySerial(n); keeps(c, m.Node) && time.Since(known.asked) >= mendingTime {
			chosen = append(chosen, c)
		}
	}
	// A failed read audits nothing, and stops the ledger with its reason.
	first, _ := firstOf(view.KeptBy(m.Node, 0), 1)
	last, _ := view.LastSerial()
	for i := 0; i < auditObjects && len(first) > 0 && last >= first[0].Serial; i++ {
		run, _ := firstOf(view.KeptBy(m.Node, first[0].Serial+rand.N(last-first[0].Serial+1)), auditSpread)
		start, _ := firstOf(view.KeptBy(m.Node, 0), auditSpread-len(run)+1)
		run = append(run, start...)
		if run = slices.DeleteFunc(run, func(c bond.Commitment) bool { return !keeps(c, m.Node) }); len(run) == 0 {
			continue
		}
		c := run[rand.N(len(run))]
		if r.suspects[c.Serial] == nil && !slices.ContainsFunc(chosen, func(o bond.Commitment) bool { return o.Serial == c.Serial }) {
			chosen = append(chosen, c)
		}
	}
	return chosen
}

func keeps(c bond.Commitment, node peer.ID) bool {
	return slices.Contains(c.Accepted, node) || slices.Contains(c.Damaged, node)
}

// judge adds an audit to the record. An outage, or damage that the provider has
// declared, counts only once it has had offline-grace and a whole copy to mend it from.
func (s *Service) judge(m bond.Member, r *record, missing map[bond.Serial]cid.Cid) {
	view := s.ledger.View()
	channel, _ := view.Channel()
	r.last.Accused, r.last.Kind, r.misses = m.Node, bond.MissingData, r.misses<<1
	missed, providers := false, s.providers()
	serves := func(p peer.ID) bool { return slices.Contains(providers, p) && (p == s.self || s.net.Connected(p)) }
	r.shelve(view, m.Node)
	for n, block := range missing {
		c, _ := view.BySerial(n)
		if !keeps(c, m.Node) || slices.Contains(c.Damaged, m.Node) && !slices.ContainsFunc(c.Accepted, serves) {
			delete(r.suspects, n)
			continue
		}
		known := r.suspects[n]
		if known == nil {
			if known = (&suspect{since: time.Now()}); len(r.suspects) < maxSuspects {
				r.suspects[n] = known
			}
			if block.Defined() {
				r.misses |= 1
			}
		}
		known.block, known.asked, missed = block, time.Now(), true
		if block.Defined() || time.Since(known.since) > channel.Settings.OfflineGrace {
			known.misses++
			r.last.Root, r.last.Block = c.Object.CID, block
			r.guilty = r.guilty || known.misses >= guiltyMisses
			s.log.Warn("a provider failed an audit", "provider", m.Node, "cid", c.Object.CID, "times", known.misses)
		}
	}
	if r.clean++; missed || len(r.suspects) > 0 {
		r.clean = 0
	}
	r.guilty = (r.guilty || bits.OnesCount16(r.misses&(1<<auditMemory-1)) >= guiltyAudits) && r.clean < cleanAudits
}

// sample reads from a peer the given block of an object, or else a random path
// from its root to a leaf, as any reader would. On an error it returns the
// block that did not come.
func (s *Service) sample(ctx context.Context, p peer.ID, root, block cid.Cid) (cid.Cid, error) {
	ctx, cancel := context.WithTimeout(ctx, auditTimeout)
	defer cancel()
	if !block.Defined() {
		block = root
	}
	c, done, err := stream.Dial(ctx, s.net, p, blocksProtocol)
	if err != nil {
		return block, err
	}
	defer done()
	err = stream.Send(c, opening{root})
	var parent []byte
	for depth := 0; err == nil && depth < maxAuditPath; depth++ {
		var got cas.Block
		if s.lists.CheckCID(block) != nil {
			break // this node may not fetch it
		}
		if err = stream.Send(c, request{Block: block.Bytes()}); err == nil {
			got, err = receiveBlock(c, block)
		}
		if errors.Is(err, fault.Corrupt) {
			s.accuse(alert{Accused: p, Root: root, Block: block, Parent: parent})
		}
		if err != nil {
			break
		}
		links, _ := got.Links() // a block with none that can be read is a leaf
		got.Release()
		links = slices.DeleteFunc(links, func(w cas.Want) bool { return w.CID.Prefix().MhType == multihash.IDENTITY })
		if len(links) == 0 {
			break
		}
		parent, block = block.Bytes(), links[rand.N(len(links))].CID
	}
	return block, err
}
