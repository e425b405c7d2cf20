package admit

import (
	"context"
	"errors"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

// lookAgain is how soon a provider notices a new address, or retries.
const lookAgain = 2 * time.Second

// Addrs returns the addresses that a provider puts on the ledger, those that
// reach furthest first.
func Addrs(h *p2p.Host) []string {
	reach := func(a multiaddr.Multiaddr) int {
		switch {
		case manet.IsIPLoopback(a):
			return 0
		case manet.IsPrivateAddr(a):
			return 1
		case strings.Contains(a.String(), "/dns") || strings.HasSuffix(a.String(), "/ws"): // an operator chose it
			return 3
		}
		return 2
	}
	addrs := h.Addrs()
	slices.SortFunc(addrs, multiaddr.Multiaddr.Compare)
	slices.SortStableFunc(addrs, func(a, b multiaddr.Multiaddr) int { return reach(b) - reach(a) })
	var out []string
	for _, a := range addrs[:min(len(addrs), bond.MaxAddrs)] {
		out = append(out, a.String())
	}
	return out
}

func (d *Desk) announcement() bond.Announce {
	a := bond.Announce{Addrs: Addrs(d.Host)}
	if d.Gateway != nil {
		gateway, chosen := d.Gateway()
		a.URL = publicURL(gateway, chosen, a.Addrs)
	}
	return a
}

// publicURL returns a gateway's URL as the ledger takes it, or "" if it would not,
// or if the URL is the listener's own and leads others to their own machines.
func publicURL(gateway string, chosen bool, addrs []string) string {
	u, err := url.Parse(gateway)
	if err != nil {
		return ""
	}
	u.Host = strings.ToLower(u.Host)
	reachesOut := slices.ContainsFunc(addrs, func(addr string) bool {
		a, err := multiaddr.NewMultiaddr(addr)
		return err != nil || !manet.IsIPLoopback(a)
	})
	if bond.CheckURL(u.String()) != nil || !chosen && reachesOut && net.ParseIP(u.Hostname()).IsLoopback() {
		return ""
	}
	return u.String()
}

// serveAsProvider submits whatever the ledger awaits from this node.
func (d *Desk) serveAsProvider(ctx context.Context) {
	fresh := true
	for {
		changed := d.Ledger.Changed()
		if d.Ledger.CaughtUp() {
			due, err := d.due(fresh)
			for _, action := range due {
				err = errors.Join(err, d.Ledger.Submit(ctx, d.Account, action))
			}
			if fresh = fresh && err != nil; err != nil {
				d.Log.Debug("a provider's transaction did not go through", "err", err)
				changed = nil
			}
		}
		select {
		case <-changed:
		case <-time.After(lookAgain):
		case <-ctx.Done():
			return
		}
	}
}

func (d *Desk) due(fresh bool) (actions []bond.Action, err error) {
	view := d.Ledger.View()
	me, err := view.MemberByNode(d.Host.ID())
	if errors.Is(err, fault.NotFound) || err == nil && me.Role != bond.RoleProvider {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if a := d.announcement(); len(a.Addrs) > 0 && (!slices.Equal(a.Addrs, me.Addrs) || a.URL != me.URL) {
		actions = append(actions, a)
	}
	if !me.Ready && (me.State == bond.StateCandidate || me.State == bond.StateSuspended) && d.mayReturn(me.Suspension, fresh) {
		actions = append(actions, bond.Ready{})
	}
	if me.State != bond.StateActive || !d.AutoApprove {
		return actions, nil
	}
	candidates, err := view.Candidates()
	for _, c := range candidates {
		if c.Ready && !slices.Contains(c.Approvals, me.Account) && d.Vouches(c) {
			actions = append(actions, bond.Approve{Candidate: c.Account})
		}
	}
	return actions, err
}

// mayReturn reports whether this node should ask to end its suspension, if it has
// one. That for double-signing lasts until the operator restarts the node.
func (d *Desk) mayReturn(s bond.Suspension, fresh bool) bool {
	return s.Cause != bond.ByLead && (s.Cause != bond.DoubleSigning || fresh) && d.Ledger.Head().Time >= s.Until
}
