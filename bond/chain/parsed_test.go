package chain

import (
	"bytes"
	"crypto/ed25519"
	"testing"

	"github.com/surety-store/surety/bond"
)

func TestParsedTransactionsVouchForNoOthers(t *testing.T) {
	var (
		p   parsedTxs
		id  bond.ChannelID
		key = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, ed25519.SeedSize))
	)
	raw := bond.Sign(id, key, commitOf(1), 1, 1).Bytes()
	if _, err := p.parse(id, raw); err != nil {
		t.Fatal(err)
	}
	forged := bytes.Clone(raw)
	forged[len(forged)-1] ^= 1
	for range 2 {
		if _, err := p.parse(id, forged); err == nil {
			t.Fatal("a wrong signature passed after the right one")
		}
	}
	if _, ok := p.find(raw); !ok {
		t.Fatal("the transaction is not remembered")
	}
	for range 2*parsedBytes/len(raw) + 4 {
		p.keep(bond.Sign(id, key, commitOf(1), 1, 1))
	}
	if _, ok := p.find(raw); ok {
		t.Fatal("an old transaction is never forgotten")
	}
}
