package admit

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
	"github.com/surety-store/surety/p2p"
)

const (
	// channelsProtocol belongs to no channel. A restored account sends its
	// claim, and hears which of the node's channels it is a member of.
	channelsProtocol = "channels/1"

	claimPurpose sign.Purpose = "claim/1"
	maxChannels               = 64 << 10
)

// claim shows one node that another has an account's key.
type claim struct {
	Account bond.Account `cbor:"1,keyasint"`
	Proof   []byte       `cbor:"2,keyasint"`
}

func newClaim(account ed25519.PrivateKey, from, to peer.ID) claim {
	return claim{bond.AccountOf(account), claimPurpose.Sign(account, []byte(to), []byte(from))}
}

func (c claim) proves(from, to peer.ID) bool {
	return claimPurpose.Verify(c.Account[:], []byte(to), []byte(from), c.Proof)
}

func (d *Desk) knows(account bond.Account) bool {
	m, err := d.Ledger.View().Member(account)
	return err == nil && m.State != bond.StateRemoved
}

// ServeRecovery has a host tell restored accounts which of its channels are theirs.
func ServeRecovery(host *p2p.Host, desks func() []*Desk) {
	host.HandleOpen(channelsProtocol, func(s network.Stream) {
		defer s.Close()
		_ = s.SetDeadline(time.Now().Add(knockTimeout))
		c, err := codec.Read[claim](s, maxKnock)
		if err != nil || !c.proves(s.Conn().RemotePeer(), host.ID()) {
			return
		}
		var theirs []bond.ChannelID
		for _, d := range desks() {
			if d.knows(c.Account) {
				theirs = append(theirs, d.Ledger.ID())
			}
		}
		_ = codec.Write(s, theirs) // the newcomer notices
	})
}

// Recover moves the account to this node in each of its channels that the
// provider is in, and calls joined for each. The account's old node is retired.
func (n Newcomer) Recover(ctx context.Context, provider peer.AddrInfo, joined func(Membership) error) error {
	proof, channels, err := n.channelsAt(ctx, provider)
	if err != nil {
		return err
	}
	for _, id := range channels {
		w, err := n.knock(ctx, id, provider, knock{Claim: &proof}, bond.Recover{Node: bond.BindNode(id, proof.Account, n.Node, n.Validator)})
		if err != nil {
			return fmt.Errorf("cannot recover: %w", err)
		}
		if err := joined(w.membership()); err != nil {
			return err
		}
	}
	return nil
}

// channelsAt returns the account's channels at a node, at least one, and the claim to knock with.
func (n Newcomer) channelsAt(ctx context.Context, node peer.AddrInfo) (claim, []bond.ChannelID, error) {
	proof := newClaim(n.Account, n.Host.ID(), node.ID)
	channels, err := n.askChannels(ctx, node, proof)
	if err != nil {
		advice := "check the address, or give another node's"
		if !n.Host.Connected(node.ID) {
			advice += "\n" + WebSocketAdvice
		}
		return proof, nil, fault.Unavailable.Errorf("cannot recover: %w\n%s", err, advice)
	}
	if len(channels) == 0 {
		return proof, nil, fault.Refused.Errorf("account %s is no member of any channel at that node\ncheck that this home was made by `surety init --restore` with the right phrase", proof.Account)
	}
	return proof, channels, nil
}

func (n Newcomer) askChannels(ctx context.Context, provider peer.AddrInfo, proof claim) ([]bond.ChannelID, error) {
	s, err := n.Host.Knock(ctx, p2p.NoChannel, provider, channelsProtocol)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	_ = s.SetDeadline(time.Now().Add(knockTimeout))
	if err := codec.Write(s, proof); err != nil {
		return nil, err
	}
	return codec.Read[[]bond.ChannelID](s, maxChannels)
}
