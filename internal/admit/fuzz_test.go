package admit

import (
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec/codectest"
	"github.com/surety-store/surety/internal/fault"
)

func FuzzMessages(f *testing.F) {
	contact := ContactOf(bond.Member{Node: "node", Addrs: []string{"/ip4/127.0.0.1/tcp/1"}})
	codectest.Fuzz(f,
		codectest.Of(knock{Claim: &claim{}}, nil),
		codectest.Of(welcome{Genesis: &bond.Genesis{}}, func(_ *testing.T, w welcome) {
			if w.Genesis != nil {
				_, _ = w.Genesis.ID(), w.Genesis.Validate()
			}
		}),
		codectest.Of(contact.Addrs, func(_ *testing.T, addrs [][]byte) { _ = Contact{Addrs: addrs}.AddrInfo().String() }),
		// No mutation of a token's text would get past its checksum.
		codectest.Of(Token{Height: 1, Providers: []Contact{contact}}, func(t *testing.T, token Token) {
			if read, err := ParseToken(token.String()); err == nil && read.String() != token.String() {
				t.Fatalf("%+v is read as %+v", token, read)
			}
		}),
	)
}

func FuzzParseToken(f *testing.F) {
	f.Add(Token{Providers: []Contact{{}}}.String())
	f.Add(RecoveryToken{Recovery: []byte{1}}.String())
	f.Fuzz(func(t *testing.T, pasted string) {
		_, invite := ParseToken(pasted)
		_, recovery := ParseRecoveryToken(pasted)
		if invite == nil && recovery == nil || invite != nil && fault.Of(invite) != fault.Invalid {
			t.Fatalf("%q gives %v and %v", pasted, invite, recovery)
		}
	})
}
