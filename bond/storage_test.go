package bond

import (
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
)

// This file has the world's helpers for bags and objects. The owner's first bag
// is 4, and the bucket of providers[i] is i+1.

func commit(bag BagID, objects ...cas.Object) Commit {
	a := Commit{Bag: bag}
	for _, o := range objects {
		a.Items = append(a.Items, Item{Object: o})
	}
	return a
}

func acceptance(by actor, serial Serial, o cas.Object) Accept {
	return Accept{Node: by.node, Copies: []Copy{{serial, o.CID}}}
}

// files returns n files of ten bytes.
func files(name string, n int) (objects []cas.Object) {
	for i := range n {
		objects = append(objects, file(fmt.Sprint(name, i), 10))
	}
	return objects
}

func (w *world) createBag(by actor, name string, kind BagKind, replicas Replicas) BagID {
	w.t.Helper()
	w.do(by, CreateBag{name, kind, replicas})
	return must(w.BagNamed(by.account, name)).ID
}

// bagOn makes a bag of the owner's that lies on these buckets.
func (w *world) bagOn(name string, buckets ...BucketID) BagID {
	w.t.Helper()
	id := w.createBag(w.owner, name, ProjectBag, Replicas(len(buckets)))
	w.do(w.owner, Assign{id, buckets})
	return id
}

// manyBags makes n bags of the owner's without transactions, and returns the last.
func (w *world) manyBags(n int, replicas Replicas) (last BagID) {
	for i := range n {
		l := open(w.store, w.block)
		last = l.newBag(ProjectBag, fmt.Sprint("bag", i), w.owner.account, replicas)
		must(l.commit(w.store))
	}
	return last
}

// put commits objects, has every holder accept them, and returns the first's serial.
func (w *world) put(by actor, bag BagID, objects ...cas.Object) Serial {
	w.t.Helper()
	w.do(by, commit(bag, objects...))
	w.replicate(bag)
	return must(w.Commitment(bag, objects[0].CID)).Serial
}

// replicate has the holders of a bag accept all that they lack of it.
func (w *world) replicate(bag BagID) {
	w.t.Helper()
	for _, p := range w.providers {
		if lacks := w.lacks(p, bag); lacks != nil && slices.Contains(w.bag(bag).Holders, p.node) {
			w.do(p, Accept{Node: p.node, Copies: lacks})
		}
	}
}

func (w *world) lacks(p actor, bag BagID) (copies []Copy) {
	for _, c := range all(w.Commitments(bag, 0)) {
		if !slices.Contains(c.Accepted, p.node) {
			copies = append(copies, Copy{c.Serial, c.Object.CID})
		}
	}
	return copies
}

// finish runs blocks until no chore or round is left, and returns how many it took.
func (w *world) finish() (blocks int) {
	w.t.Helper()
	for ; w.store.keys(keyChores) != nil || must(w.Placing()); blocks++ {
		if blocks == 1000 {
			w.t.Fatalf("chores or rounds do not end")
		}
		w.advance(time.Millisecond)
	}
	return blocks
}

func (w *world) bag(id BagID) Bag { return must(w.Bag(id)) }

func (w *world) bucket(id BucketID) Bucket { return must(w.Bucket(id)) }

func (w *world) loads() (loads []int) {
	for _, p := range w.providers {
		loads = append(loads, len(must(w.BagsOf(p.node))))
	}
	return loads
}

func (w *world) removals(p actor) (ids []cid.Cid) {
	for _, r := range all(w.Removals(p.node, 0)) {
		ids = append(ids, r.CID)
	}
	return ids
}

func sameNodes(t tester, what string, got []peer.ID, want ...actor) {
	t.Helper()
	equal(t, what, slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(nodes(want...))))
}

func (w *world) wantCopies(n Serial, on ...actor) {
	w.t.Helper()
	sameNodes(w.t, "copies", must(w.BySerial(n)).Accepted, on...)
}

// accuse has these providers report p.
func (w *world) accuse(p actor, kind ReportKind, by ...actor) {
	w.t.Helper()
	for _, reporter := range by {
		w.do(reporter, Report{p.node, kind, testCID("root"), testCID("block")})
	}
}

// The default prices that do not go by the byte. Disk, surcharge and bandwidth are 1 for each.
const txFee, objectDeposit, bagDeposit = 1000, 1000, 10_000
