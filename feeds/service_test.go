package feeds

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

func (n *testNode) add(w Writer, sub Subfeed, messages ...string) (uint64, error) {
	var raw [][]byte
	for _, m := range messages {
		raw = append(raw, []byte(m))
	}
	result, err := n.Append(n.t.Context(), w, sub, raw)
	return result.Next, err
}

func (n *testNode) mustAdd(w Writer, sub Subfeed, messages ...string) {
	n.t.Helper()
	_, err := n.add(w, sub, messages...)
	ok(n.t, err)
}

func (n *testNode) read(ref Ref, o Reading) (string, error) {
	var got []string
	err := n.Read(n.t.Context(), ref, o, into(&got))
	return strings.Join(got, " "), err
}

func (n *testNode) reads(ref Ref, from uint64, want string) {
	n.t.Helper()
	if got, err := n.read(ref, Reading{From: from}); got != want || err != nil {
		n.t.Fatalf("read %q, want %q: %v", got, want, err)
	}
}

func (n *testNode) awaitLength(ref Ref, want uint64) {
	n.t.Helper()
	eventually(n.t, "the log arrives", func() bool {
		length, _ := n.store.Length(ref)
		return length == want
	})
}

func TestThreeHolders(t *testing.T) {
	world := newWorld(t, 3)
	p, writer, reader := world.providers, world.addMember(), world.addMember()
	w := Writer{Key: keyOf(1)}
	sub := func(i byte) Ref { return Ref{IDOf(w.Key), Subfeed{i}} }
	if _, err := reader.read(sub(0), Reading{}); !errors.Is(err, fault.NotFound) {
		t.Fatalf("an unknown feed: %v", err)
	}

	// Concurrent appenders all succeed, each at the position that it is told.
	want := make([]string, 100)
	var appenders sync.WaitGroup
	for i := range 10 {
		appenders.Go(func() {
			for j := range 10 {
				next, err := writer.add(w, Subfeed{0}, fmt.Sprint(10*i+j))
				if err != nil {
					t.Error(err)
					return
				}
				want[next-1] = fmt.Sprint(10*i + j)
			}
		})
	}
	appenders.Wait()
	reader.reads(sub(0), 98, strings.Join(want[98:], " "))
	if length, _ := reader.store.Length(sub(0)); length != 0 {
		t.Errorf("reading the tail fetched %d entries from the start", length)
	}
	reader.reads(sub(0), 0, strings.Join(want, " "))
	reader.reads(sub(0), 500, "")
	reader.reads(sub(9), 0, "")
	for _, holder := range p {
		holder.awaitLength(sub(0), 100)
	}

	// A batch that is signed in parts arrives whole.
	many := slices.Repeat(want, 25)
	writer.mustAdd(w, Subfeed{6}, many...)
	reader.reads(sub(6), 0, strings.Join(many, " "))

	// The largest message travels, and a larger one is refused.
	large := `"` + strings.Repeat("x", MaxMessage-2) + `"`
	writer.mustAdd(w, Subfeed{1}, "1", large)
	if got, err := reader.read(sub(1), Reading{}); got != "1 "+large {
		t.Errorf("read %d bytes: %v", len(got), err)
	}
	if _, err := writer.add(w, Subfeed{1}, large+" "); !errors.Is(err, fault.Invalid) {
		t.Errorf("an entry over the limit: %v", err)
	}

	// Holders refuse a forged entry, and keep a rival one as proof.
	ok(t, writer.store.extend(writer.scope, sub(2), signed(w.Key, sub(2), "0", `"left"`)))
	writer.mustAdd(w, Subfeed{2})
	p[0].awaitLength(sub(2), 2)
	forged, rival := signed(keyOf(2), sub(3), "0"), signed(w.Key, sub(2), "0", `"right"`, "2")
	if _, err := reader.ask(t.Context(), p[0].self, pushProtocol, query{Ref: sub(3), Entries: forged}); !errors.Is(err, fault.Corrupt) {
		t.Errorf("a forged entry: %v", err)
	}
	twin := world.addMember()
	ok(t, twin.store.extend(twin.scope, sub(2), rival))
	if _, err := twin.push(t.Context(), p[0].self, sub(2), 2, 3); !errors.Is(err, fault.Corrupt) {
		t.Errorf("a rival entry: %v", err)
	}
	var got string
	var err error
	eventually(t, "the holder with the proof is heard", func() bool {
		got, err = reader.read(sub(2), Reading{})
		return err != nil
	})
	if got != "0" || !errors.Is(err, fault.Corrupt) || !strings.Contains(err.Error(), `"left"`) || !strings.Contains(err.Error(), `"right"`) {
		t.Errorf("at a fork, read %q: %v", got, err)
	}
	if _, err := twin.add(w, Subfeed{2}, "3"); forkIn(err) == nil {
		t.Errorf("the losing branch went on: %v", err)
	}
	writer.mustAdd(w, Subfeed{2}, "4")
	var notice string
	if got, err := reader.read(sub(2), Reading{From: 2, Notice: func(s string) { notice = s }}); got != "4" || !strings.Contains(notice, "fork") {
		t.Errorf("beyond a fork, read %q, with the notice %q: %v", got, notice, err)
	}

	// A revoked permission ends a watch that is open.
	c, done, err := twin.open(t.Context(), p[0].self, watchProtocol, query{Ref: sub(0)})
	ok(t, err)
	defer done()
	r, err := stream.Receive[reply](c)
	ok(t, errors.Join(err, r.Err.Err()))
	p[0].submit(bond.Permit{Account: bond.AccountOf(twin.account), Revoke: bond.RequestFeeds | bond.ProvideFeeds})
	for r.Err.Err() == nil {
		r, err = stream.Receive[reply](c)
		ok(t, err)
	}
	_, pushing := twin.ask(t.Context(), p[0].self, pushProtocol, query{Ref: sub(2), Entries: rival[:1]})
	_, getting := twin.fetch(t.Context(), p[0].self, sub(0), 0, 1)
	for _, err := range []error{r.Err.Err(), pushing, getting} {
		if !errors.Is(err, fault.Refused) {
			t.Errorf("without permission: %v", err)
		}
	}

	// Losing the senior halts the ledger, but neither appends nor a follower.
	followed := make(chan string, 2)
	ctx, cancel := context.WithCancel(t.Context())
	var following sync.WaitGroup
	defer following.Wait()
	defer cancel()
	following.Go(func() {
		_ = reader.Read(ctx, sub(5), Reading{From: 1, Follow: true}, func(run []Entry) error {
			for _, e := range run {
				followed <- string(e.Message)
			}
			return nil
		})
		close(followed)
	})
	writer.mustAdd(w, Subfeed{5}, "0", "1")
	first := <-followed
	p[0].stop()
	writer.mustAdd(w, Subfeed{5}, "2")
	if got := first + <-followed; got != "12" {
		t.Errorf("followed %q", got)
	}

	// An entry that reached one holder, unacknowledged, is built on and not replaced.
	ok(t, p[1].store.extend(p[1].scope, sub(4), signed(w.Key, sub(4), "0")))
	reader.reads(sub(4), 0, "0")
	writer.mustAdd(w, Subfeed{4}, "1")
	reader.reads(sub(4), 0, "0 1")

	p[1].stop()
	if _, err := writer.add(w, Subfeed{5}, "3"); !errors.Is(err, fault.Unavailable) || !strings.Contains(err.Error(), "nothing was appended") {
		t.Errorf("with one holder of three: %v", err)
	}
	reader.reads(sub(5), 0, "0 1 2")
}

func TestBagMovesAndReadersPassOn(t *testing.T) {
	world := newWorld(t, 1)
	owner, writer, reader := world.providers[0], world.addMember(), world.addMember()
	w := Writer{Key: keyOf(1), Sealed: [32]byte{5}}
	ref := Ref{Feed: IDOf(w.Key)}
	writer.mustAdd(w, ref.Subfeed, "0", "1")

	added := world.addProvider()
	eventually(t, "the new holder is ready", func() bool {
		r, err := added.describe(ref)
		if r.Among != nil && r.Head.Length != 2 {
			t.Fatalf("it is ready with %d entries", r.Head.Length)
		}
		return err == nil && r.Among != nil
	})
	if kept, err := added.keepSealed(ref.Feed, nil); kept == nil || kept.Seed != w.Sealed {
		t.Errorf("it has the sealed key %v: %v", kept, err)
	}
	reader.reads(ref, 0, "0 1")

	// With the writer and the holders' copies gone, a reader's copy is found.
	writer.stop()
	added.stop()
	ok(t, owner.store.Forget(ref.Feed, nil))
	late := world.addMember()
	eventually(t, "a reader passes the feed on", func() bool {
		got, _ := late.read(ref, Reading{})
		return got == "0 1"
	})
}
