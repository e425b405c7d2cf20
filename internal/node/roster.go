package node

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/admit"
)

// roster tells p2p who is in a channel, from its ledger. A new node's ledger
// starts at the founding, so until it reaches the node's own joining, the
// providers of that day count too.
type roster struct {
	ledger *chain.Chain
	admit.Membership
}

func (r roster) sponsors() []admit.Contact {
	if r.ledger.Head().Height >= r.Joined {
		return nil
	}
	return r.Providers
}

func (r roster) IsMember(p peer.ID) bool {
	if slices.ContainsFunc(r.sponsors(), func(c admit.Contact) bool { return c.Node == p }) {
		return true
	}
	_, err := r.ledger.View().MemberByNode(p)
	return err == nil
}

func (r roster) Hubs() []peer.AddrInfo {
	contacts := r.sponsors()
	if len(contacts) == 0 {
		active, _ := r.ledger.View().Active() // a failing disk stops the ledger, with its reason
		for _, m := range active {
			contacts = append(contacts, admit.ContactOf(m))
		}
	}
	hubs := make([]peer.AddrInfo, len(contacts))
	for i, c := range contacts {
		hubs[i] = c.AddrInfo()
	}
	return hubs
}

func (r roster) Changed() <-chan struct{} { return r.ledger.Changed() }
