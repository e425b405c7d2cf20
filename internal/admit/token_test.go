package admit

import (
	"crypto/ed25519"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

func sampleToken() Token {
	node := p2p.IDOf(ed25519.NewKeyFromSeed(make([]byte, 32)))
	contact := ContactOf(bond.Member{Node: node, Addrs: []string{"/ip4/127.0.0.1/tcp/4747"}})
	return Token{Channel: bond.ChannelID{1}, Height: 7, Checkpoint: []byte{2}, Providers: []Contact{contact}, Seed: [32]byte{3}}
}

func TestTokenSurvivesPasting(t *testing.T) {
	want := sampleToken()
	s := want.String()
	for _, pasted := range []string{s, strings.ToUpper(s), "“" + s + "”\n", " '" + s + "' ", s[:70] + "\r\n  " + s[70:]} {
		if got, err := ParseToken(pasted); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", pasted, got, err)
		}
	}
}

func TestEveryCutAndTypoIsMalformed(t *testing.T) {
	s := sampleToken().String()
	for i := range s {
		typo := "a"
		if s[i] == 'a' {
			typo = "b"
		}
		for _, bad := range []string{s[:i], s[:i] + typo + s[i+1:]} {
			if _, err := ParseToken(bad); !errors.Is(err, fault.Invalid) {
				t.Fatalf("%q gave %v", bad, err)
			}
		}
	}
}
