package chain

import (
	"crypto/ed25519"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
)

func TestOneAccountCannotFillTheMempool(t *testing.T) {
	by := func(seed byte) bond.Tx {
		return bond.Sign(bond.ChannelID{}, ed25519.NewKeyFromSeed(append(make([]byte, 31), seed)), bond.PostBond{Amount: 1}, 1, 1)
	}
	var s shares
	first := by(1)
	s.take(first)
	for i := 1; i < maxInFlight; i++ {
		if !s.take(by(1)) {
			t.Fatalf("transaction %d has no place", i)
		}
	}
	if s.take(by(1)) || !s.take(first) || !s.take(by(2)) {
		t.Fatal("a full share must refuse only its account's new transactions")
	}
	if s.release(first); !s.take(by(1)) {
		t.Fatal("a refused transaction keeps its place")
	}
}

func TestLargeTransactionsFillAShareSooner(t *testing.T) {
	var large bond.Commit
	for i := range 1000 {
		large.Items = append(large.Items, commitOf(i).Items...)
	}
	var s shares
	sign := func() bond.Tx { return bond.Sign(bond.ChannelID{}, seededKey("greedy"), large, 1, 1) }
	taken := 0
	for s.take(sign()) {
		taken++
	}
	if want := shareBytes / len(sign().Bytes()); taken != want {
		t.Fatalf("%d transactions have a place, want %d", taken, want)
	}
}

func TestTrailingValidatorKeepsNoTransactions(t *testing.T) {
	n := newCluster(t, t.TempDir(), time.Now()).nodes[0]
	n.open()
	a, head := &app{chain: n.Chain}, n.Head()
	tx := bond.Sign(n.ID(), n.account, commitOf(1), head.Time, head.Height)
	for lag, want := range map[int64]uint32{maxLag: 0, maxLag + 1: codeRefused} {
		n.sureTip.Store(lag)
		if res, err := a.CheckTx(t.Context(), &abci.RequestCheckTx{Tx: tx.Bytes()}); err != nil || res.Code != want {
			t.Errorf("%d blocks behind: %v, %v", lag, res, err)
		}
	}
}

func TestAFewLiarsCannotMakeAValidatorTrail(t *testing.T) {
	for _, c := range []struct {
		claims []claim
		total  int64
		want   bond.Height
	}{
		{nil, 1, 0},
		{[]claim{{7, 1}, {1000, 1}, {8, 1}}, 4, 8},
		{[]claim{{1000, 1}}, 4, 0},
		{[]claim{{1000, 1}, {1000, 1}, {9, 1}}, 6, 9},
		{[]claim{{1000, 1}, {1000, 1}}, 7, 0},
		{[]claim{{3, 1}, {20, 5}}, 7, 20},
	} {
		if got := sureHeight(c.claims, c.total); got != c.want {
			t.Errorf("%v of %d: height %d, want %d", c.claims, c.total, got, c.want)
		}
	}
}

func TestNoPeerTakesEverySlot(t *testing.T) {
	s := newSlots(3, 2)
	for _, p := range []peer.ID{"a", "a", "a", "b", "c"} {
		s.take(p)
	}
	if s.held["a"] != 2 || s.held["b"] != 1 || s.held["c"] != 0 {
		t.Fatalf("slots are held so: %v", s.held)
	}
	if s.release("b"); !s.take("c") || len(s.held) != 2 {
		t.Fatalf("after a release they are held so: %v", s.held)
	}
}
