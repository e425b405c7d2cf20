package importer

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"fmt"
	"testing"

	"github.com/surety-store/surety/feeds"
)

// A chain moves on by one for a sound message that its key signed, and not at all for any other.
func FuzzSignedMessage(f *testing.F) {
	v := golden[feedValues]("feed.json")
	seed, err := hex.DecodeString(v.Seed)
	if err != nil {
		f.Fatal(err)
	}
	key := ed25519.NewKeyFromSeed(seed)
	for _, messages := range v.Chains {
		for _, m := range messages {
			f.Add([]byte(m.Row))
			f.Add([]byte(m.Unsorted))
			f.Add([]byte(m.Body))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		// It is tried as a body too, since no mutation would get past a signature.
		for _, signed := range [][]byte{data, fmt.Appendf(nil, `{"body":%s,"signature":"%x"}`, data, ed25519.Sign(key, data))} {
			start := chain{feed: feeds.ID(key[ed25519.SeedSize:])}
			c := start
			e, err := c.accept(signed)
			if err != nil {
				if c != start {
					t.Fatalf("%q is refused, and moves the chain to %+v", signed, c)
				}
				continue
			}
			if e.Position != 0 || c.next != 1 || c.previous == "" || feeds.CheckMessage(e.Message) != nil {
				t.Fatalf("%q gives %+v, and the chain %+v", signed, e, c)
			}
			if _, err := c.accept(signed); err == nil {
				t.Fatalf("%q is taken twice", signed)
			}
			other := chain{feed: feeds.ID(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{0xa5}, ed25519.SeedSize))[ed25519.SeedSize:])}
			if _, err := other.accept(signed); err == nil {
				t.Fatalf("%q is taken for another feed", signed)
			}
		}
	})
}
