package admit

import (
	"context"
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
	account := bond.AccountOf(n.Account)
	proof := claim{account, claimPurpose.Sign(n.Account, []byte(provider.ID), []byte(n.Host.ID()))}
	channels, err := n.channelsAt(ctx, provider, proof)
	if err != nil {
		return fault.Unavailable.Errorf("cannot recover: %w\ncheck the address, or give another provider's", err)
	}
	if len(channels) == 0 {
		return fault.Refused.Errorf("account %s is no member of any channel at that node\ncheck that this home was made by `surety init --restore` with the right phrase", account)
	}
	for _, id := range channels {
		w, err := n.knock(ctx, id, provider, knock{Claim: &proof}, bond.Recover{Node: bond.BindNode(id, account, n.Node, n.Validator)})
		if err != nil {
			return fmt.Errorf("cannot recover: %w", err)
		}
		if err := joined(Membership{Genesis: *w.Genesis, Joined: w.Height, Providers: w.Providers}); err != nil {
			return err
		}
	}
	return nil
}

func (n Newcomer) channelsAt(ctx context.Context, provider peer.AddrInfo, proof claim) ([]bond.ChannelID, error) {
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
