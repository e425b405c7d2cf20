package bond

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

// tokenVersion tells a token from a link, whose first byte is 1.
const tokenVersion = 2

var tokenText = base64.RawURLEncoding.Strict()

// Token is a bearer's secret. It counts on the one channel whose ledger has its hash.
type Token struct {
	Account Account  `cbor:"1,keyasint"`
	Secret  [24]byte `cbor:"2,keyasint"`
}

// TokenHash is what the ledger knows of a Token.
type TokenHash [32]byte

// NewToken returns a random token for an account.
func NewToken(a Account) Token {
	t := Token{Account: a}
	_, _ = rand.Read(t.Secret[:]) // never fails
	return t
}

// ParseToken reads what Text writes.
func ParseToken(text string) (t Token, ok bool) {
	b, err := tokenText.DecodeString(text)
	if err != nil || len(b) != len(t.bytes()) || b[0] != tokenVersion {
		return t, false
	}
	copy(t.Secret[:], b[1+copy(t.Account[:], b[1:]):])
	return t, true
}

func (t Token) bytes() []byte { return slices.Concat([]byte{tokenVersion}, t.Account[:], t.Secret[:]) }

// Text returns the token as it follows "Bearer".
func (t Token) Text() string { return tokenText.EncodeToString(t.bytes()) }

// Hash returns the SHA-256 of the bytes that Text encodes.
func (t Token) Hash() TokenHash { return sha256.Sum256(t.bytes()) }

// Grant is what a token is good for: the upload of one object, or else reading.
type Grant struct {
	Serial  Serial `cbor:"1,keyasint,omitempty"`
	Expires Time   `cbor:"2,keyasint"` // each node holds this against its own clock
}

// Grant returns what a token is good for, also if it has expired. The error is
// fault.NotFound if it was replaced, or never made here, or its account has left.
func (v View) Grant(t Token) (Grant, error) {
	return find(v, func(s *state) (Grant, error) {
		g, ok := get[Grant](s, keyTokens.id(t.Account).id(t.Hash()))
		if _, member := s.current(t.Account); !ok || !member {
			return Grant{}, fault.NotFound.Errorf("the ledger has no such token")
		}
		return g, nil
	})
}

// TokenTerms put a token on the ledger.
type TokenTerms struct {
	Hash    TokenHash `cbor:"1,keyasint"`
	Expires Time      `cbor:"2,keyasint"`
}

func (t TokenTerms) check() error {
	if t.Hash == (TokenHash{}) || t.Expires <= 0 || t.Expires > maxTime {
		return fault.Invalid.Errorf("a token needs its hash, and an expiry in range")
	}
	return nil
}

func (l *ledger) grant(a Account, t TokenTerms, upload Serial) error {
	k := keyTokens.id(a).id(t.Hash)
	if _, taken := get[Grant](l.state, k); taken {
		return fault.Refused.Errorf("this token is in use already: make a new one")
	}
	if t.Expires.add(ledgerLag) <= l.block.Time { // a brief one may end on its way into a block
		return fault.Refused.Errorf("the token would expire at %s, and the ledger's time is %s: check this machine's clock", t.Expires.text(), l.block.Time.text())
	}
	put(l, k, Grant{upload, t.Expires})
	return nil
}

func (l *ledger) endToken(a Account, hash TokenHash) {
	if hash != (TokenHash{}) {
		l.remove(keyTokens.id(a).id(hash))
	}
}

// endReading ends m's token for reading. The caller saves m.
func (l *ledger) endReading(m *Member) {
	l.endToken(m.Account, m.Token)
	m.Token = TokenHash{}
}

// SetToken ends the signer's token for reading, and gives it a new one unless Token is nil.
type SetToken struct {
	Token *TokenTerms `cbor:"1,keyasint,omitempty"`
}

func (a SetToken) check() error {
	if a.Token == nil {
		return nil
	}
	return a.Token.check()
}

func (a SetToken) apply(l *ledger, m Member) error {
	if l.endReading(&m); a.Token != nil {
		if err := l.grant(m.Account, *a.Token, 0); err != nil {
			return err
		}
		m.Token = a.Token.Hash
	}
	l.keep(m)
	return nil
}
