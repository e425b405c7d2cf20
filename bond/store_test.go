package bond

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

func TestOverlayReadsAsIfFlushed(t *testing.T) {
	seedRapid(t)
	rapid.Check(t, func(t *rapid.T) {
		keys := rapid.StringMatching("[abc]{1,2}")
		base := newMemory()
		for _, k := range rapid.SliceOf(keys).Draw(t, "stored") {
			wantFault(t, base.Set([]byte(k), []byte("old")), fault.None, "")
		}
		writes := rapid.MapOf(keys, rapid.SampledFrom([][]byte{nil, []byte("new")})).Draw(t, "writes")
		o, flushed := &overlay{base, writes}, base.clone()
		wantFault(t, o.flush(flushed), fault.None, "")

		prefix, limit := rapid.StringMatching("[abc]?").Draw(t, "prefix"), rapid.IntRange(1, 13).Draw(t, "limit")
		from := rapid.StringMatching("[abc]{0,2}").Draw(t, "from")
		scan := func(r Reader) (seen []string) {
			wantFault(t, r.Scan([]byte(prefix), []byte(from), func(k, v []byte) bool {
				equal(t, "in range", strings.HasPrefix(string(k), prefix) && string(k) >= prefix+from, true)
				seen = append(seen, string(k)+"="+string(v))
				return len(seen) < limit
			}), fault.None, "")
			return seen
		}
		equal(t, "scan", scan(o), scan(flushed))
		k := []byte(keys.Draw(t, "key"))
		equal(t, "get", must(o.Get(k)), must(flushed.Get(k)))
	})
}

// failing fails one of its calls, with a kind that must not pass for a refusal.
type failing struct {
	*memory
	callsLeft int
}

func (f *failing) call(do func() error) error {
	if f.callsLeft--; f.callsLeft == -1 {
		return fault.Unavailable.Errorf("disk gone")
	}
	return do()
}

func (f *failing) Get(k []byte) ([]byte, error) {
	return f.data[string(k)], f.call(func() error { return nil })
}

func (f *failing) Scan(prefix, from []byte, fn func(k, v []byte) bool) error {
	return f.call(func() error { return f.memory.Scan(prefix, from, fn) })
}

func (f *failing) Set(k, v []byte) error { return f.call(func() error { return f.memory.Set(k, v) }) }
func (f *failing) Delete(k []byte) error { return f.call(func() error { return f.memory.Delete(k) }) }

func TestStoreFailureIsNeverARefusal(t *testing.T) {
	w, o, joiner := newWorld(t, 3), file("data", 1), newActor("ada")
	p := w.providers
	w.do(w.owner, commit(0, o))
	w.do(p[2], acceptance(p[2], 1, o))
	w.do(p[0], reportOn(p[2]))
	bag := w.createBag(w.owner, "survey", ProjectBag, 1)
	w.put(w.owner, bag, o, file("more", 1))
	w.do(w.bonded("bob", 1), WithdrawBond{})
	apply := func(by actor, a Action) func(Store) error {
		tx := w.sign(by, a)
		return func(s Store) error { _, err := Apply(s, w.block, tx); return err }
	}
	for name, run := range map[string]func(Store) error{
		"join":         apply(joiner, w.joinWith(w.invite(RoleProvider), joiner)),
		"burn":         apply(p[1], reportOn(p[2])),
		"recover":      apply(p[2], Recover{p[2].on("new").binding(w.id)}),
		"remove":       apply(w.owner, Remove{Account: p[1].account}),
		"delete":       apply(w.owner, Delete{Objects: Select(1)}),
		"commit":       apply(w.owner, commit(bag, o, file("new", 1))),
		"accept":       apply(p[1], acceptance(p[1], 1, o)),
		"move":         apply(w.owner, Move{bag, 4, Select(2, 3)}),
		"delete a bag": apply(w.owner, DeleteBag{bag, true}),
		"assign":       apply(w.owner, Assign{4, []BucketID{3, 2, 1}}),
		"drain":        apply(p[1], Drain{LeavingShort}),
		"revive":       func(s Store) error { _, err := Revive(s, w.block, w.owner.on("new").binding(w.id)); return err },
		"source":       func(s Store) error { return NewView(s).MaySource(p[1].node, 1) },
		"begin": func(s Store) error {
			_, err := Begin(s, Block{Height: 999, Steps: stepsPerBlock, Time: w.block.Time.add(15 * day), DoubleSigners: []ValidatorKey{p[1].validator}})
			return err
		},
		"list": func(s Store) (last error) {
			for _, err := range NewView(s).Commitments(4, 0) {
				last = err
			}
			return last
		},
	} {
		t.Run(name, func(t *testing.T) {
			for calls := 0; ; calls++ {
				store := &failing{w.store.clone(), calls}
				err := run(store)
				if store.callsLeft >= 0 {
					wantFault(t, err, fault.None, "")
					return
				}
				wantFault(t, err, fault.Other, "disk gone")
			}
		})
	}
}

func TestUnreadableStateStopsTheLedger(t *testing.T) {
	for text, record := range map[string][]byte{"damaged": {0xff}, "missing": nil, "version 2": codec.Encode(Channel{Version: 2})} {
		w := newWorld(t, 1)
		w.store.data[string(keyChannel)] = record
		_, err := Begin(w.store, w.block)
		wantFault(t, err, fault.Other, text)
		wantFault(t, Check(w.store, w.block, w.sign(w.owner, Ready{})), fault.Other, text)
	}
}
