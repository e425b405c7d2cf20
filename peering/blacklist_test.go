package peering

import (
	"bytes"
	"crypto/sha1"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// keepTree puts a folder of two files in the store, on the channel.
func (n *testNode) keepTree(bad, good []byte) cas.Object {
	n.t.Helper()
	dir := n.t.TempDir()
	ok(n.t, errors.Join(os.WriteFile(filepath.Join(dir, "bad"), bad, 0o600), os.WriteFile(filepath.Join(dir, "good"), good, 0o600)))
	o, err := n.store.Put(n.t.Context(), dir, cas.PutOptions{Hold: n.hold(cas.Own, "tree")})
	ok(n.t, err)
	return o
}

func (w *world) holderOf(c bond.Commitment) *testNode {
	return w.providers[slices.IndexFunc(w.providers, func(p *testNode) bool { return p.self == c.Accepted[0] })]
}

func bySHA1(data []byte) []bond.Content { return []bond.Content{{SHA1: sha1.Sum(data)}} }

func TestADeclinedObjectGoesElsewhereAndComesBack(t *testing.T) {
	w := newWorld(t, 3)
	w.providers[0].submit(bond.Set{Key: "replicas", Value: "2"})
	user := w.addMember()
	bad, good := random(1, 100_000), random(2, 100_000)
	tree := user.keepTree(bad, good)
	_, err := user.upload(tree)
	ok(t, err)
	user.awaitHolders(tree, 2)
	lister := w.holderOf(user.commitment(tree))

	lister.submit(bond.Blacklist{Add: bySHA1(bad)})
	if _, err := lister.Held(t.Context(), cas.Name{CID: tree.CID, Path: []string{"bad"}}); listed(err) == nil {
		t.Fatalf("right after the entry, the file is found: %v", err)
	}
	eventually(t, "a stand-in has the tree, and the withheld copy is freed", func() bool {
		c := user.commitment(tree)
		return len(c.Accepted) == 2 && len(c.Withheld) == 0 && slices.Equal(c.Declined, []peer.ID{lister.self}) && !lister.hasObject(tree.CID)
	})

	// It learns only from the bytes that this upload has the file too.
	second := user.keepTree(bad, random(3, 10))
	_, err = user.upload(second)
	ok(t, err)
	eventually(t, "the others have the second tree", func() bool {
		c := user.commitment(second)
		return len(c.Accepted) == 2 && len(c.Declined) == 1 && !lister.hasObject(second.CID)
	})
	if got, err := lister.auditObject(t.Context(), bond.Member{Node: user.self}, &record{}, user.commitment(second)); got.Defined() || err != nil {
		t.Fatalf("an auditor asks for %s of a tree that its list touches: %v", got, err)
	}
	health, err := user.Health(t.Context())
	if ok(t, err); len(health.Short) > 0 {
		t.Fatalf("health finds %+v", health.Short)
	}

	lister.submit(bond.Blacklist{Remove: bySHA1(bad)})
	eventually(t, "the copies are back, and the stand-in's are gone", func() bool {
		return !slices.ContainsFunc([]bond.Commitment{user.commitment(tree), user.commitment(second)}, func(c bond.Commitment) bool {
			return len(c.Declined) > 0 || len(c.Accepted) != 2 || !slices.Contains(c.Accepted, lister.self)
		})
	})
}

func TestTheChannelsListHoldsInsideATree(t *testing.T) {
	w := newWorld(t, 2)
	lead, holder, reader := w.providers[0], w.providers[1], w.addMember()
	zeros := make([]byte, mib)
	bad, good := slices.Concat(zeros, random(1, 100)), slices.Concat(zeros, random(2, 100))
	tree := lead.keepTree(bad, good)
	_, err := lead.upload(tree)
	ok(t, err)
	lead.awaitHolders(tree, 2)
	place, err := lead.Held(t.Context(), cas.Name{SHA1: sha1.Sum(bad)})
	ok(t, err)

	lead.submit(bond.Blacklist{Channel: true, Add: bySHA1(bad), Reason: "no\x1b"})
	holder.syncWith(lead)
	reader.syncWith(lead)
	for _, name := range []cas.Name{{SHA1: sha1.Sum(bad)}, {CID: place.CID}, {CID: tree.CID, Path: []string{"bad"}}, {CID: tree.CID}} {
		reader.mustFail(name, fault.Refused, `the channel's blacklist: "no\x1b"`)
	}
	reader.mustGet(cas.Name{SHA1: sha1.Sum(good)}, good)
	if err := reader.Screen(t.Context(), tree, place.CID, false); listed(err) == nil {
		t.Fatalf("a holder's ruling on the file is %v", err)
	}
	lead.submit(bond.Set{Key: "public-reads", Value: "true"})
	if lends := lead.Lender().Lends; lends(reader.self, place.CID) || !lends(reader.self, tree.CID) {
		t.Fatal("Bitswap lends the file, or not its folder")
	}
	other := reader.keepTree(bad, nil)
	if _, err := reader.upload(other); listed(err) == nil {
		t.Fatalf("a put of a tree with the file gives %v", err)
	} else if all, _ := reader.ledger.View().ByCID(other.CID); len(all) > 0 {
		t.Fatal("it was paid for")
	}

	m, _ := lead.record(holder)
	r := &record{suspects: map[bond.Serial]*suspect{}}
	eventually(t, "audits pass", func() bool {
		if lead.audit(t.Context(), m, r); r.misses != 0 || len(r.suspects) > 0 {
			t.Fatalf("the record is %+v", r)
		}
		return r.clean >= 8
	})
	if c := lead.commitment(tree); len(c.Accepted) != 2 || len(c.Declined) > 0 {
		t.Fatalf("the commitment is %+v", c)
	}

	// The rest of the tree is still audited, by the auditor's own copy or by a holder's.
	c, plea := lead.commitment(tree), &ListedError{List: bond.ChannelList, Content: bySHA1(bad)[0]}
	for _, auditor := range []*testNode{lead, reader} {
		excused := func(block cid.Cid, failure error) bool {
			return auditor.excuse(t.Context(), m, r, c, block, failure) == nil
		}
		if !excused(place.CID, plea) || excused(tree.CID, plea) || excused(tree.CID, fault.NotFound) || excused(place.CID, fault.NotFound) {
			t.Error("something else is excused than the refusal of a withheld block")
		}
	}
	if err := passIfListed(fault.Corrupt); !errors.Is(err, errUndecided) {
		t.Errorf("the auditor's own failure counts as %v", err)
	}

	// A holder owns up to a copy that cannot be mended. It fails no audit, and health names the tree.
	ok(t, holder.Release(tree.CID, cas.Owed))
	holder.Mend(tree.CID)
	eventually(t, "the damage is declared", func() bool { return len(lead.commitment(tree).Damaged) == 1 })
	if _, err := lead.auditObject(t.Context(), m, r, lead.commitment(tree)); err != nil {
		t.Errorf("the damage counts as %v", err)
	}
	health, err := lead.Health(t.Context())
	if ok(t, err); len(health.Short) != 1 || health.Short[0].Copies != 1 || !strings.Contains(health.Short[0].Remedy, "cannot be repaired") {
		t.Errorf("health finds %+v", health.Short)
	}
}

func TestAnUnrelatedEntryIsNoExcuse(t *testing.T) {
	w := newWorld(t, 2)
	auditor, holder := w.providers[0], w.providers[1]
	o := auditor.put(bytes.Repeat([]byte("x"), 2*mib), 2)
	entry := bySHA1([]byte("unrelated"))
	holder.submit(bond.Blacklist{Add: entry})
	auditor.submit(bond.Blacklist{Channel: true, Add: entry})
	m, _ := auditor.record(holder)
	r, c := &record{}, auditor.commitment(o)
	excuse := func(c bond.Commitment, block cid.Cid, list bond.Account, entry bond.Content) fault.Kind {
		return fault.Of(auditor.excuse(t.Context(), m, r, c, block, &ListedError{List: list, Content: entry}))
	}
	if got := excuse(c, o.CID, holder.account, entry[0]); got != fault.Unavailable {
		t.Errorf("a plea of its own list counts as %v, and not as an outage", got)
	}
	if excuse(c, o.CID, holder.account, bySHA1(nil)[0]) != fault.Refused || excuse(c, o.CID, bond.ChannelList, entry[0]) != fault.Refused {
		t.Error("a plea that the auditor can refute is not a miss")
	}

	// Of objects that no one else has, it is believed for a few.
	lone := bond.Commitment{Object: holder.keep(random(5, mib+1))}
	for i := range maxPleas + 1 {
		lone.Serial = auditor.commitment(auditor.put(random(byte(i), 10), 2)).Serial
		if believed := excuse(lone, lone.Object.CID, bond.ChannelList, entry[0]) == fault.None; believed != (i < maxPleas) {
			t.Errorf("plea %d is believed: %v", i, believed)
		}
	}
}

func TestADeclineNeitherWipesARecordNorAddsToIt(t *testing.T) {
	w := newWorld(t, 2)
	auditor, holder := w.providers[0], w.providers[1]
	data := random(1, 100)
	o := auditor.put(data, 2)
	m, _ := auditor.record(holder)
	n, entry := auditor.commitment(o).Serial, bySHA1(data)

	// It was missing for a minute, and has been declined for a day.
	asked := time.Now().Add(-24 * time.Hour)
	known := &suspect{misses: 2, since: asked.Add(-time.Minute), asked: asked}
	r := &record{misses: 1, suspects: map[bond.Serial]*suspect{n: known}}
	holder.submit(bond.Blacklist{Add: entry})
	eventually(t, "it declines", func() bool { return len(auditor.commitment(o).Declined) == 1 })
	eventually(t, "the suspect is shelved", func() bool {
		auditor.audit(t.Context(), m, r)
		return r.shelved[n] == known
	})
	if r.misses != 1 || r.clean != 0 || r.guilty || known.misses != 2 {
		t.Fatalf("after an empty audit, the record is %+v", r)
	}

	holder.submit(bond.Blacklist{Remove: entry})
	auditor.awaitHolders(o, 2)
	r.shelve(auditor.ledger.View(), holder.self)
	if waited := time.Since(known.since); r.suspects[n] != known || known.misses != 2 || waited < time.Minute || waited > time.Hour {
		t.Fatalf("after the lift, %+v has waited for %v", known, waited)
	}
	eventually(t, "the copy clears it", func() bool {
		auditor.audit(t.Context(), m, r)
		return r.clean > 0
	})
}

func TestHealthNamesAnUploadOverHTTP(t *testing.T) {
	pending := Shortfall{Commitment: bond.Commitment{Expires: bond.Deadline{Time: 1}}}
	if got := (remedies{}).describe(pending, nil); !strings.Contains(got, "its upload over HTTP,") {
		t.Fatal(got)
	}
}
