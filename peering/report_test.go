package peering

import (
	"slices"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func (w *world) awaitProbes(t *testing.T, each int, but *testNode) {
	t.Helper()
	for _, p := range w.providers {
		eventually(t, "each provider looks for itself", func() bool {
			return p == but || p.logged.count("probed an accused peer") >= each
		})
	}
}

func (w *world) mustBeClean(t *testing.T, n *testNode, bonded bond.Credit) {
	t.Helper()
	for _, p := range w.providers {
		if m, reports := p.record(n); m.Bond != bonded || reports != 0 || p.logged.count("bad bytes") != 0 {
			t.Fatalf("bond %d of %d, %d reports", m.Bond, bonded, reports)
		}
	}
}

func TestLyingProviderIsBurnedAndReplaced(t *testing.T) {
	w := newWorld(t, 4)
	member, reader := w.addMember(), w.addMember()
	data := random(1, 48*mib)
	object := member.put(data, 3)
	_, holders, err := Accepted(member.ledger.View(), cas.Name{CID: object.CID})
	ok(t, err)
	liar := w.providers[1+slices.IndexFunc(w.providers[1:], func(p *testNode) bool { return slices.Contains(holders, p.self) })]
	liar.lieTo()
	reader.syncWith(member)

	// The honest holders may be quick enough to serve all of one download.
	eventually(t, "the reader meets the liar", func() bool {
		ok(t, reader.Release(object.CID, cas.Own))
		liar.sent.Store(0)
		reader.mustGet(cas.Name{SHA1: object.SHA1}, data)
		_, banned := reader.bans.reason(liar.self)
		return banned
	})
	eventually(t, "the bond burns", func() bool {
		m, _ := reader.record(liar)
		return m.State == bond.StateBurned && m.Bond == 0
	})
	// What the victim had in flight, and three probes.
	if wasted := liar.sent.Load(); wasted > maxWindow+3*probeBlocks*mib+mib {
		t.Errorf("the liar sent %d bytes", wasted)
	}
	if active, err := reader.ledger.View().Active(); err != nil || len(active) != 3 {
		t.Fatalf("%d active providers, %v", len(active), err)
	}
	eventually(t, "three honest holders", func() bool {
		_, holders, _ := Accepted(reader.ledger.View(), cas.Name{CID: object.CID})
		return len(holders) == 3 && !slices.Contains(holders, liar.self)
	})
}

func TestHonestPeerCannotBeFramed(t *testing.T) {
	w := newWorld(t, 4)
	honest, accuser := w.addMember(), w.addMember()
	object, path := honest.share(random(2, 4*mib))
	before, _ := honest.record(honest)
	for _, p := range append(w.providers, accuser) {
		p.syncWith(honest)
	}
	reader, err := honest.store.Reader(object.CID, cas.AnyChannel)
	ok(t, err)
	root, err := reader.Block(object.CID)
	ok(t, err)
	leaves, err := root.Links()
	ok(t, err)
	hearsay := alert{Accused: honest.self, Root: object.CID, Block: leaves[2].CID, Parent: object.CID.Bytes()}
	alertAll := func() {
		for _, p := range w.providers {
			accuser.sendAlert(t.Context(), p.self, hearsay)
		}
	}

	alertAll()
	w.awaitProbes(t, 1, nil)
	w.mustBeClean(t, honest, before.Bond)
	if honest.sent.Load() < 4*mib {
		t.Fatal("the witnesses did not ask for the block")
	}

	// Nor does it cost the sharer anything that the file changes.
	flip(t, path, 2*mib+7)
	accuser.mustFail(cas.Name{CID: object.CID}, fault.Unavailable, honest.self.String())
	alertAll()
	w.awaitProbes(t, 2, nil)
	w.mustBeClean(t, honest, before.Bond)

	// Two of four providers, however often they say it, are not two thirds.
	report := bond.Report{Accused: honest.self, Kind: bond.BadBytes, Root: object.CID, Block: leaves[2].CID}
	for _, p := range w.providers[:2] {
		p.submit(report)
		if err := p.ledger.Submit(t.Context(), p.key, report); err == nil {
			t.Fatal("a repeated report was taken")
		}
	}
	if m, reports := w.providers[1].record(honest); m.Bond != before.Bond || reports != 2 {
		t.Fatalf("bond %d of %d with %d reports", m.Bond, before.Bond, reports)
	}
}

func TestRotIsWithheldAndMended(t *testing.T) {
	w := newWorld(t, 3)
	member, reader := w.addMember(), w.addMember()
	data := random(3, 6*mib)
	object := member.put(data, 3)
	member.stop()
	name := cas.Name{CID: object.CID}
	// Each block is left whole on one provider only.
	for i, p := range w.providers {
		path, err := p.pathOf(name)
		ok(t, err)
		for block := range 6 {
			if block%3 != i {
				flip(t, path, int64(block*mib+99))
			}
		}
	}
	reader.syncWith(w.providers[0])
	reader.mustGet(name, data)
	for _, p := range w.providers {
		if _, banned := reader.bans.reason(p.self); banned {
			t.Fatal("rot was taken for a lie")
		}
		eventually(t, "a provider that noticed its rot mends it", func() bool {
			return p.logged.count("withheld a block") == 0 || p.store.Check(t.Context(), object.CID, nil) == nil
		})
		w.mustBeClean(t, p, bond.DefaultSettings().ProviderBond)
	}
}

func TestAlertsAreLimitedPerAccuser(t *testing.T) {
	limits := newAlertLimits()
	for range alertBurst {
		if !limits.allow("a") {
			t.Fatal("refused within the burst")
		}
	}
	if limits.allow("a") || !limits.allow("b") {
		t.Fatal("the limit is not one accuser's")
	}
}
