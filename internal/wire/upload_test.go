package wire

import (
	"crypto/ed25519"
	"strings"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
)

func TestQuoteRequest(t *testing.T) {
	key, channel := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), bond.ChannelID{1}
	object, _ := cas.Describe(t.Context(), strings.NewReader("a"), nil)
	want := QuoteRequest{Account: bond.AccountOf(key), Time: 5, Bag: "scans", Item: bond.Item{Object: object, Label: "\xff"}, Cap: 9}
	signed := want.Sign(channel, key)
	if got, err := ParseQuoteRequest(channel, signed); err != nil || got != want {
		t.Fatalf("got %+v, %v", got, err)
	}
	if _, err := ParseQuoteRequest(bond.ChannelID{2}, signed); err == nil {
		t.Error("it is good on another channel")
	}
	for i := range signed {
		signed[i]++
		_, changed := ParseQuoteRequest(channel, signed)
		signed[i]--
		if _, cut := ParseQuoteRequest(channel, signed[:i]); changed == nil || cut == nil {
			t.Errorf("it is good when changed or cut at byte %d", i)
		}
	}
}
