package bond

import "testing"

func (w *world) loads() (loads []int) {
	for _, p := range w.providers {
		loads = append(loads, len(must(w.BagsOf(p.node))))
	}
	return loads
}

func TestBagsFollowTheReplicasSetting(t *testing.T) {
	w := newWorld(t, 4)
	w.do(w.owner, Set{"replicas", "9"})
	equal(t, "loads", w.loads(), []int{7, 7, 7, 7})
	w.do(w.owner, Set{"replicas", "2"})
	equal(t, "holders", len(w.holders(w.owner)), 2)
	checkInvariants(t, w.store)
}
