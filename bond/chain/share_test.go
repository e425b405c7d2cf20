package chain

import (
	"crypto/ed25519"
	"testing"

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
