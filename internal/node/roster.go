package node

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/admit"
)

// roster tells p2p who is in a channel, from its ledger. A node that awaits a
// snapshot also counts those who let it in, and the members it last knew.
type roster struct {
	ledger *chain.Chain
	guest  *admit.Guest
	admit.Membership
}

// sponsors returns the nodes that count though the ledger may not list them.
func (r roster) sponsors() []admit.Contact {
	sources, restoring := r.ledger.Restoring()
	if !restoring && r.ledger.Head().Height >= r.Joined {
		return nil
	}
	contacts := slices.Clone(r.Providers)
	for node, addrs := range sources {
		contacts = append(contacts, admit.ContactOf(bond.Member{Node: node, Addrs: addrs}))
	}
	return contacts
}

func (r roster) IsMember(p peer.ID) bool {
	_, err := r.ledger.View().MemberByNode(p)
	return err == nil || r.guest.Is(p) || slices.ContainsFunc(r.sponsors(), func(c admit.Contact) bool { return c.Node == p })
}

func (r roster) Hubs() (hubs []peer.AddrInfo) {
	contacts := slices.DeleteFunc(r.sponsors(), func(c admit.Contact) bool { return len(c.Addrs) == 0 })
	if len(contacts) == 0 {
		active, _ := r.ledger.View().Active() // a failing disk stops the ledger, with its reason
		for _, m := range active {
			contacts = append(contacts, admit.ContactOf(m))
		}
	}
	for _, c := range contacts {
		if i := slices.IndexFunc(hubs, func(h peer.AddrInfo) bool { return h.ID == c.Node }); i >= 0 {
			hubs[i].Addrs = append(hubs[i].Addrs, c.AddrInfo().Addrs...)
		} else {
			hubs = append(hubs, c.AddrInfo())
		}
	}
	return hubs
}

func (r roster) Changed() <-chan struct{} { return r.ledger.Changed() }
