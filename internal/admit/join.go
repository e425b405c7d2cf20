package admit

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

// joinProtocol is open to strangers. The newcomer sends
// a knock and gets a welcome without a genesis, which has the ledger's time.
// It then sends its signed transaction, and gets the whole welcome.
const joinProtocol = "join/1"

const (
	joinTimeout  = 45 * time.Second
	knockTimeout = 10 * time.Second
	maxKnock     = 256
	maxWelcome   = 1 << 20
)

// WebSocketAdvice is for a node that can connect to no provider.
const WebSocketAdvice = `if this network lets only HTTPS out, have a provider add "/ip4/0.0.0.0/tcp/443/tls/ws" to listen in its config.toml, ` +
	"and if it has a proxy, set HTTPS_PROXY for `surety run`"

type knock struct {
	Invite [32]byte    `cbor:"1,keyasint"`           // the one-time key's public half
	Height bond.Height `cbor:"2,keyasint"`           // the token's
	Claim  *claim      `cbor:"3,keyasint,omitempty"` // in place of an invite, to recover
	Visit  bool        `cbor:"4,keyasint,omitempty"` // with the owner's claim: only to be a Guest
	// Proof is the invite key's signature, as in a claim. The public half is no
	// secret from those who once had the ledger.
	Proof []byte `cbor:"5,keyasint,omitempty"`
}

func (t Token) knock(from, to peer.ID) knock {
	c := newClaim(t.key(), from, to)
	return knock{Invite: c.Account, Height: t.Height, Proof: c.Proof}
}

func (k knock) visits() bool { return k.Visit && k.Claim != nil }

type welcome struct {
	Err       fault.Wire     `cbor:"1,keyasint"`
	Time      bond.Time      `cbor:"2,keyasint,omitempty"`
	Height    bond.Height    `cbor:"3,keyasint,omitempty"`
	Genesis   *bond.Genesis  `cbor:"4,keyasint,omitempty"`
	Providers []Contact      `cbor:"5,keyasint,omitempty"`
	Recovery  chain.Recovery `cbor:"6,keyasint,omitempty"`
}

// membership is that of a node with no invite, which checks the ledger from its era's start.
func (w welcome) membership() Membership {
	return Membership{Genesis: *w.Genesis, TrustHeight: w.Height, Joined: w.Height, Providers: w.Providers, Recovery: w.Recovery}
}

// Membership is what a node keeps to get a channel's ledger.
type Membership struct {
	Genesis bond.Genesis `cbor:"1,keyasint"`
	// The invite's checkpoint, which the ledger must pass through.
	TrustHeight bond.Height `cbor:"2,keyasint,omitempty"`
	TrustHash   []byte      `cbor:"3,keyasint,omitempty"`
	// Until its ledger reaches Joined, the node turns to these providers.
	Joined    bond.Height `cbor:"4,keyasint,omitempty"`
	Providers []Contact   `cbor:"5,keyasint,omitempty"`
	// Recovery began the era in which it joined.
	Recovery chain.Recovery `cbor:"6,keyasint,omitempty"`
}

// Newcomer is a node on its way into a channel.
type Newcomer struct {
	Host                     *p2p.Host
	Account, Node, Validator ed25519.PrivateKey
}

// Join has one of the token's providers put this node on the ledger.
// Repeating it with the same token does no harm.
func (n Newcomer) Join(ctx context.Context, t Token) (Membership, error) {
	account := bond.AccountOf(n.Account)
	join := bond.NewJoin(t.Channel, t.key(), account, bond.BindNode(t.Channel, account, n.Node, n.Validator))
	var failures strings.Builder
	var connected, unknown bool
	for _, provider := range t.Providers {
		if provider.Node == n.Host.ID() {
			return Membership{}, fault.Refused.Errorf("cannot join: this node is a provider of that channel already\nuse the token on the machine that is to join")
		}
		w, err := n.knock(ctx, t.Channel, provider.AddrInfo(), t.knock(n.Host.ID(), provider.Node), join)
		switch kind := fault.Of(err); {
		case err == nil:
			m := w.membership()
			m.TrustHeight, m.TrustHash = t.Height, t.Checkpoint
			return m, nil
		case ctx.Err() != nil:
			return Membership{}, ctx.Err()
		case kind == fault.Refused:
			return Membership{}, fmt.Errorf("cannot join: %w", err)
		}
		connected = connected || n.Host.Connected(provider.Node)
		unknown = unknown || fault.Of(err) == fault.Of(errStranger)
		line, _, _ := strings.Cut(err.Error(), "\n")
		fmt.Fprintf(&failures, "\n  %s %v: %s", provider.Node, provider.AddrInfo().Addrs, line)
	}
	advice := "check that they run and that their port is open, then use the same token again"
	switch {
	case unknown:
		advice = "try the same token again in a minute; if that fails too, ask the channel's owner for a new one"
	case !connected:
		advice += "\n" + WebSocketAdvice + "\nan invite has only the addresses from when it was made, so a new listener needs a new invite"
	}
	return Membership{}, fault.Unavailable.Errorf("cannot join: no provider in the invite let this node in:%s\n%s", failures.String(), advice)
}

func (n Newcomer) knock(ctx context.Context, channel bond.ChannelID, provider peer.AddrInfo, k knock, action bond.Action) (welcome, error) {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	s, err := n.Host.Knock(ctx, channel.String(), provider, joinProtocol)
	if err != nil {
		return welcome{}, err
	}
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()

	w, err := exchange(s, k)
	if err == nil && w.Genesis == nil && !k.Visit {
		w, err = exchange(s, bond.Sign(channel, n.Account, action, w.Time, w.Height).Bytes())
	}
	if err == nil && (w.Genesis == nil || w.Genesis.ID() != channel) {
		err = fault.Corrupt.Errorf("it sent another channel's genesis")
	}
	return w, err
}

func exchange[T any](s io.ReadWriter, message T) (welcome, error) {
	if err := codec.Write(s, message); err != nil {
		return welcome{}, err
	}
	w, err := codec.Read[welcome](s, maxWelcome)
	if err != nil {
		return w, err
	}
	return w, w.Err.Err()
}
