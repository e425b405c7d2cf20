package chain

import (
	"errors"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const contactsFile = "contacts"

// contact is what a node must know of a member to get the ledger back from it.
type contact struct {
	Node  peer.ID  `cbor:"1,keyasint"`
	Addrs []string `cbor:"2,keyasint,omitempty"` // of a provider
}

// contacts is the members as last seen, kept apart from the ledger.
type contacts struct {
	path  string
	mu    sync.Mutex
	known map[bond.Account]contact
}

// openContacts starts with none if the file is lost, since the ledger has them too.
func openContacts(path string) *contacts {
	data, _ := os.ReadFile(path)
	known, err := codec.Decode[map[bond.Account]contact](data)
	if err != nil || known == nil {
		known = map[bond.Account]contact{}
	}
	return &contacts{path: path, known: known}
}

// reset takes the members from a state.
func (c *contacts) reset(view bond.View) error {
	members, err := view.Members()
	if err != nil {
		return err
	}
	return c.update(members)
}

// follow takes the members that a block changed.
func (c *contacts) follow(view bond.View, events []bond.Event) error {
	changed := map[bond.Account]bool{}
	for _, e := range events {
		if e.Kind == bond.Joined || e.Kind == bond.MemberChanged {
			changed[e.Account] = true
		}
	}
	var members []bond.Member
	for account := range changed {
		if m, err := view.Member(account); err == nil {
			members = append(members, m)
		} else if !errors.Is(err, fault.NotFound) {
			return err
		}
	}
	return c.update(members)
}

func (c *contacts) update(members []bond.Member) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	dirty := false
	for _, m := range members {
		switch old, had := c.known[m.Account]; {
		case m.State == bond.StateRemoved:
			delete(c.known, m.Account)
			dirty = dirty || had
		case old.Node != m.Node || !slices.Equal(old.Addrs, m.Addrs):
			c.known[m.Account], dirty = contact{m.Node, m.Addrs}, true
		}
	}
	if !dirty {
		return nil
	}
	return durable.WriteFile(c.path, codec.Encode(c.known), 0o600)
}

func (c *contacts) all() []contact {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.known))
}

func (c *contacts) others(self peer.ID) bool {
	return slices.ContainsFunc(c.all(), func(c contact) bool { return c.Node != self })
}

// Restoring reports whether this node awaits a snapshot, because it is new,
// its ledger was damaged, or it has accepted a recovery. View then shows the
// genesis, or the end of the old era. It also returns the nodes that may have a
// snapshot, with the addresses of those that are providers.
func (c *Chain) Restoring() (sources map[peer.ID][]string, restoring bool) {
	if !c.restoring() {
		return nil, false
	}
	sources = map[peer.ID][]string{}
	for _, known := range c.contacts.all() {
		sources[known.Node] = known.Addrs
	}
	if e := c.era.Load(); e.Number > 0 {
		sources[e.Founder.Node] = slices.Concat(e.Addrs, sources[e.Founder.Node])
	}
	return sources, true
}
