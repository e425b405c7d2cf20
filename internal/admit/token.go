// Package admit lets nodes into a channel: tokens, the join protocol, the visit
// of an owner who recovers it, and a candidate's way into the active set.
package admit

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base32"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const (
	// The digit is the token's version.
	tokenPrefix    = "surety1"
	recoveryPrefix = "suretyrecovery1"

	checksumSize = 4
	maxTokenSize = 16 << 10
)

var tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// Token is an invite: all that a stranger needs to find a channel, trust it,
// and be let in once.
type Token struct {
	Channel    bond.ChannelID         `cbor:"1,keyasint"`
	Height     bond.Height            `cbor:"2,keyasint"` // of a recent block
	Checkpoint []byte                 `cbor:"3,keyasint"` // its hash, as chain.Checkpoint has it
	Providers  []Contact              `cbor:"4,keyasint"`
	Seed       [ed25519.SeedSize]byte `cbor:"5,keyasint"` // of the one-time key
}

// Contact is a node and its addresses, in their binary form.
type Contact struct {
	Node  peer.ID  `cbor:"1,keyasint"`
	Addrs [][]byte `cbor:"2,keyasint"`
}

// ContactOf returns a member's node and the addresses it has announced.
func ContactOf(m bond.Member) Contact {
	c := Contact{Node: m.Node}
	for _, s := range m.Addrs {
		if addr, err := multiaddr.NewMultiaddr(s); err == nil {
			c.Addrs = append(c.Addrs, addr.Bytes())
		}
	}
	return c
}

// AddrInfo returns the contact for dialling, without addresses that do not parse.
func (c Contact) AddrInfo() peer.AddrInfo {
	info := peer.AddrInfo{ID: c.Node}
	for _, b := range c.Addrs {
		if addr, err := multiaddr.NewMultiaddrBytes(b); err == nil {
			info.Addrs = append(info.Addrs, addr)
		}
	}
	return info
}

func (t Token) key() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(t.Seed[:]) }

func (t Token) String() string { return spell(tokenPrefix, t) }

// RecoveryToken is how an owner hands a recovery to the other operators. It holds no secret.
type RecoveryToken struct {
	Channel  bond.ChannelID `cbor:"1,keyasint"`
	Recovery chain.Recovery `cbor:"2,keyasint"`
}

func (t RecoveryToken) String() string { return spell(recoveryPrefix, t) }

// spell gives the prefix, then in base32 the token's CBOR and a checksum.
func spell[T any](prefix string, token T) string {
	body := codec.Encode(token)
	return prefix + tokenEncoding.EncodeToString(append(body, checksum(body)...))
}

func checksum(body []byte) []byte {
	sum := sha256.Sum256(body)
	return sum[:checksumSize]
}

// ParseToken reads a token as it was pasted: quoted, wrapped or in capitals.
func ParseToken(pasted string) (Token, error) {
	return parse(pasted, tokenPrefix, "an invite", "ask the channel's owner to run `surety invite`", func(t Token) bool {
		return len(t.Providers) > 0 && len(t.Providers) <= tokenProviders
	})
}

// ParseRecoveryToken is ParseToken for a recovery. It does not check the owner's signature.
func ParseRecoveryToken(pasted string) (RecoveryToken, error) {
	return parse(pasted, recoveryPrefix, "a recovery", "ask the channel's owner for what `surety channel recover` printed", func(t RecoveryToken) bool {
		return len(t.Recovery) > 0
	})
}

func parse[T any](pasted, prefix, what, advice string, whole func(T) bool) (none T, _ error) {
	if len(pasted) > maxTokenSize {
		return none, fault.Invalid.Errorf("this is not %s token: it is longer than %d bytes", what, maxTokenSize)
	}
	rest, ok := strings.CutPrefix(strings.ToLower(strings.Join(strings.Fields(text.Unwrap(pasted)), "")), prefix)
	if !ok {
		return none, fault.Invalid.Errorf("this is not %s token: one starts with %q\n%s", what, prefix, advice)
	}
	raw, err := tokenEncoding.DecodeString(rest)
	end := len(raw) - checksumSize
	if err != nil || end < 0 || !bytes.Equal(raw[end:], checksum(raw[:end])) || tokenEncoding.EncodeToString(raw) != rest {
		return none, fault.Invalid.Errorf("the token is cut short or mistyped\ncopy all of it again")
	}
	t, err := codec.Decode[T](raw[:end])
	if err != nil || !whole(t) {
		return none, fault.Invalid.Errorf("the token is malformed\n%s", advice)
	}
	return t, nil
}
