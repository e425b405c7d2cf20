package feeds

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

func (n *testNode) has(w Writer, ref Ref, messages ...string) {
	n.t.Helper()
	ok(n.t, n.store.extend(n.scope, ref, signed(w.Key, ref, messages...)))
}

// atRest calls plant while the holders compare no feeds by themselves.
func atRest(holders []*testNode, plant func()) {
	for _, n := range holders {
		for range bagsAtOnce {
			n.bags.turns <- struct{}{}
			defer func() { <-n.bags.turns }()
		}
	}
	plant()
}

func (n *testNode) warns(w Writer, sub Subfeed, message, want string) {
	n.t.Helper()
	result, err := n.Append(n.t.Context(), w, sub, [][]byte{[]byte(message)})
	if got := strings.Join(result.Warnings, "\n"); err != nil || !strings.Contains(got, want) || want == "" && got != "" {
		n.t.Fatalf("warned %q, want %q: %v", got, want, err)
	}
}

func TestForksAndLimits(t *testing.T) {
	world := newWorld(t, 3)
	p, member := world.providers, world.addMember()
	w := Writer{Key: keyOf(1)}
	sub := func(i byte) Ref { return Ref{IDOf(w.Key), Subfeed{i}} }
	p[0].warns(w, Subfeed{0}, "0", "")
	for _, n := range []*testNode{p[1], p[2], member} {
		n.syncWith(p[0])
	}

	// A holder leaves the losing branch by itself, and a reader on it reads on.
	atRest(p, func() {
		for _, n := range []*testNode{member, p[2]} {
			n.has(w, sub(1), "0", `"lost"`, `"lost"`, `"lost"`)
		}
		for _, n := range p[:2] {
			n.has(w, sub(1), "0", `"won"`, "2")
		}
	})
	if got, err := member.read(sub(1), Reading{}); got != "0" || forkIn(err) == nil {
		t.Fatalf("at the fork, read %q: %v", got, err)
	}
	member.reads(sub(1), 2, "2")
	eventually(t, "the holder changes sides", func() bool { return stored(t, p[2].store, sub(1), Reading{}) == `0 "won" 2` })
	saved, err := os.ReadFile(p[2].store.droppedFiles(sub(1))[0])
	if string(saved) != strings.Repeat("\"lost\"\n", 3) || forkIn(p[2].Fork(sub(1))) == nil {
		t.Errorf("it saved %q, and has the proof %v: %v", saved, p[2].Fork(sub(1)), err)
	}
	var followed []string
	o := Reading{From: 2, Follow: true, Limit: 2, Following: func() { p[0].warns(w, Subfeed{1}, "3", "fork") }}
	if err := member.Read(t.Context(), sub(1), o, into(&followed)); strings.Join(followed, " ") != "2 3" {
		t.Errorf("followed %q: %v", followed, err)
	}

	// Entries that were never sent go only at the user's word, and the writer hears of them.
	for _, n := range p[:2] {
		n.has(w, sub(2), "0")
	}
	_, err = p[2].store.Append(w.Key, Subfeed{2}, [][]byte{[]byte(`"unsent"`)})
	ok(t, err)
	ok(t, p[2].copyFeed(t.Context(), p[0].self, IDOf(w.Key)))
	p[2].warns(w, Subfeed{0}, "1", `"unsent"`)
	if standing, err := p[2].Rejoin(t.Context(), IDOf(w.Key)); err != nil || len(standing.Dropped) != 1 || standing.Dropped[0].Ref != sub(2) {
		t.Errorf("rejoining gave %+v: %v", standing, err)
	}
	p[2].warns(w, Subfeed{0}, "2", "")

	// A full bag takes nothing more, from an honest writer or another.
	limit := func(bytes int64) {
		for _, n := range p {
			n.allowance.mu.Lock()
			n.allowance.limit = bytes
			n.allowance.mu.Unlock()
		}
	}
	limit(64 << 10)
	member.mustAdd(w, Subfeed{3}, strings.Repeat("1", 80<<10))
	for _, n := range p {
		n.awaitLength(sub(3), 1)
	}
	if _, err := member.add(w, Subfeed{3}, "1"); !errors.Is(err, fault.Refused) || !strings.Contains(err.Error(), "nothing was appended") {
		t.Errorf("past the limit: %v", err)
	}
	if _, err := member.ask(t.Context(), p[0].self, pushProtocol, query{Ref: sub(4), Entries: signed(w.Key, sub(4), "0")}); !errors.Is(err, fault.Refused) {
		t.Errorf("a push past the limit: %v", err)
	}
	limit(maxBagBytes)

	// A holder that writes may be an old copy. With another holder off, it asks around.
	p[2].stop()
	member.has(w, sub(5), "0", `"acknowledged"`)
	p[0].has(w, sub(5), "0")
	p[0].warns(w, Subfeed{5}, "2", "old copy")
	p[0].warns(w, Subfeed{5}, "3", "")
	p[1].reads(sub(5), 0, `0 "acknowledged" 2 3`)

	// A node that may not provide feeds serves none, whoever asks.
	p[0].submit(bond.Permit{Account: bond.AccountOf(member.account), Revoke: bond.ProvideFeeds})
	member.syncWith(p[0])
	for _, serve := range []handler{member.serveHead, member.serveGet, member.serveList} {
		r, err := serve(t.Context(), p[0].self, query{Ref: sub(5), UpTo: 1})
		if err == nil || r.Head.Length > 0 {
			t.Errorf("without the permission it gave %+v", r)
		}
	}
}

func TestSplitHoldersJoinAtTheUsersWord(t *testing.T) {
	p, w := newWorld(t, 2).providers, Writer{Key: keyOf(1)}
	ref := Ref{IDOf(w.Key), Subfeed{1}}
	p[0].mustAdd(w, Subfeed{0}, "0")
	atRest(p, func() {
		p[0].has(w, ref, `"left"`)
		p[1].has(w, ref, `"right"`)
	})
	if _, err := p[0].add(w, ref.Subfeed, "1"); forkIn(err) == nil || !strings.Contains(err.Error(), "on a holder") {
		t.Fatalf("with the holders split: %v", err)
	}
	eventually(t, "the branch is given up", func() bool {
		standing, _ := p[0].Rejoin(t.Context(), ref.Feed)
		return len(standing.Dropped) == 1
	})
	p[0].warns(w, ref.Subfeed, "1", "losing branch")
	p[1].reads(ref, 1, "1")
}
