package admit

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
)

const (
	// guestFor outlasts the copying of a large ledger.
	guestFor = 3 * time.Hour
	// maxVisits is how many members an owner calls on at once.
	maxVisits = 64
)

// Guest is a node that has shown the owner's key, and may read the ledger
// though that does not list it, so as to recover the channel. The zero value is none.
type Guest struct {
	mu    sync.Mutex
	node  peer.ID
	until time.Time
}

// Is reports whether p is the guest.
func (g *Guest) Is(p peer.ID) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.node == p && time.Now().Before(g.until)
}

func (g *Guest) admit(p peer.ID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.node, g.until = p, time.Now().Add(guestFor)
}

// Visit makes this node, which has the owner's key, a guest of a member in
// each channel that they share and the account owns, and returns them.
func (n Newcomer) Visit(ctx context.Context, member peer.AddrInfo) (owned []Membership, _ error) {
	proof, channels, err := n.channelsAt(ctx, member)
	if err != nil {
		return nil, err
	}
	for _, id := range channels {
		w, knockErr := n.knock(ctx, id, member, knock{Claim: &proof, Visit: true}, nil)
		if err = errors.Join(err, knockErr); knockErr == nil {
			m := w.membership()
			host := Contact{Node: member.ID}
			for _, addr := range member.Addrs {
				host.Addrs = append(host.Addrs, addr.Bytes())
			}
			m.Providers = append([]Contact{host}, m.Providers...)
			owned = append(owned, m)
		}
	}
	if len(owned) == 0 {
		return nil, fmt.Errorf("cannot recover: %w", err)
	}
	return owned, nil
}

// VisitAll makes this node, which has the owner's key, a guest of every member in reach.
func (d *Desk) VisitAll(ctx context.Context) error {
	members, err := d.Ledger.View().Members()
	var visits errgroup.Group
	visits.SetLimit(maxVisits)
	for _, m := range members {
		if m.State == bond.StateRemoved || m.Node == d.Host.ID() {
			continue
		}
		visits.Go(func() error {
			if s, err := d.Net.Open(ctx, m.Node, joinProtocol); err == nil {
				defer s.Close()
				_ = s.SetDeadline(time.Now().Add(knockTimeout))
				_, _ = exchange(s, knock{Claim: new(newClaim(d.Account, d.Host.ID(), m.Node)), Visit: true}) // one that fails is out of reach
			}
			return nil
		})
	}
	return errors.Join(err, visits.Wait())
}
