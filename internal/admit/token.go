// Package admit lets nodes into a channel: invite tokens, the join protocol,
// and a candidate's way into the active set.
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
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const (
	tokenPrefix  = "surety1" // the digit is the token's version
	checksumSize = 4
	maxTokenSize = 16 << 10
)

var tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// Token is an invite: all that a stranger needs to find a channel, trust it,
// and be let in once.
type Token struct {
	Channel   bond.ChannelID         `cbor:"1,keyasint"`
	Height    bond.Height            `cbor:"2,keyasint"` // of a recent header
	Header    []byte                 `cbor:"3,keyasint"` // its hash
	Providers []Contact              `cbor:"4,keyasint"`
	Seed      [ed25519.SeedSize]byte `cbor:"5,keyasint"` // of the one-time key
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

// String is the prefix, then in base32 the token's CBOR and a checksum.
func (t Token) String() string {
	body := codec.Encode(t)
	return tokenPrefix + tokenEncoding.EncodeToString(append(body, checksum(body)...))
}

func checksum(body []byte) []byte {
	sum := sha256.Sum256(body)
	return sum[:checksumSize]
}

// ParseToken reads a token as it was pasted: quoted, wrapped or in capitals.
func ParseToken(pasted string) (Token, error) {
	if len(pasted) > maxTokenSize {
		return Token{}, fault.Invalid.Errorf("this is not an invite token: it is longer than %d bytes", maxTokenSize)
	}
	rest, ok := strings.CutPrefix(strings.ToLower(strings.Join(strings.Fields(text.Unwrap(pasted)), "")), tokenPrefix)
	if !ok {
		return Token{}, fault.Invalid.Errorf("this is not an invite token: one starts with %q\nask the channel's owner to run `surety invite`", tokenPrefix)
	}
	raw, err := tokenEncoding.DecodeString(rest)
	end := len(raw) - checksumSize
	if err != nil || end < 0 || !bytes.Equal(raw[end:], checksum(raw[:end])) || tokenEncoding.EncodeToString(raw) != rest {
		return Token{}, fault.Invalid.Errorf("the invite token is cut short or mistyped\ncopy all of it again")
	}
	t, err := codec.Decode[Token](raw[:end])
	if err != nil || len(t.Providers) == 0 || len(t.Providers) > tokenProviders {
		return Token{}, fault.Invalid.Errorf("the invite token is malformed\nask the channel's owner for a new one")
	}
	return t, nil
}
