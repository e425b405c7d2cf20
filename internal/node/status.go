package node

import (
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/room"
)

// Status describes the node, but for the URL of its API.
func (n *Node) Status() (client.Status, error) {
	s := client.Status{Running: n.host != nil, Account: n.account.String(), Node: n.id.String(), Addrs: n.Addrs(), Channels: []client.Channel{}}
	if s.Running {
		s.Usage = usage()
	}
	for _, c := range n.all() {
		described, err := n.describe(c)
		if err != nil {
			return s, err
		}
		s.Channels = append(s.Channels, described)
	}
	return s, n.describeStore(&s)
}

// The store is nearly full once under one part in fullShare of its room is left.
const fullShare = 20

func (n *Node) describeStore(s *client.Status) error {
	s.Used, s.Room, s.Warnings = n.store.Used(), n.store.Room(), []string{}
	for _, err := range n.store.Damaged() {
		if err != nil {
			return err
		}
		s.Damaged++
	}
	if s.Damaged > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%d of the stored files and trees are damaged: `surety verify` names them", s.Damaged))
	}
	if s.Room <= s.Used/(fullShare-1) {
		s.Warnings = append(s.Warnings, fmt.Sprintf("the store is full, or nearly: %s are left; try `surety rm`, `surety gc`, a larger quota or a larger disk",
			humanize.IBytes(uint64(s.Room))))
	}
	return nil
}

// Addrs returns where other nodes reach this one, each ending in /p2p/NODE.
func (n *Node) Addrs() []string {
	addrs := []string{}
	if n.host != nil {
		for _, addr := range n.host.Addrs() {
			addrs = append(addrs, addr.String()+"/p2p/"+n.id.String())
		}
	}
	return addrs
}

func (n *Node) describe(c *channel) (client.Channel, error) {
	view, err := c.view()
	if err != nil {
		return client.Channel{}, err
	}
	state, err := view.Channel()
	if err != nil {
		return client.Channel{}, err
	}
	active, err := view.Active()
	if err != nil {
		return client.Channel{}, err
	}
	me, err := view.Member(n.account)
	if errors.Is(err, fault.NotFound) {
		me = bond.Member{Role: bond.RoleMember, State: "joining"}
	} else if err != nil {
		return client.Channel{}, err
	}
	d := client.Channel{
		Name: c.name, ID: c.id, Role: string(me.Role), State: string(me.State), Owner: state.Owner == n.account,
		Height: int64(c.ledger.Head().Height), Providers: len(active), Warnings: []string{},
	}
	seniorDown := false
	for _, m := range active {
		up := n.host != nil && (m.Node == n.id || n.host.Connected(m.Node))
		if up {
			d.Reachable++
		}
		if m.Account == state.Senior && len(active) < equalPowerFrom {
			d.Senior, seniorDown = m.Node.String(), !up
		}
	}
	if n.host == nil {
		return d, nil
	}
	d.CaughtUp = c.ledger.CaughtUp()
	warn := func(format string, args ...any) { d.Warnings = append(d.Warnings, fmt.Sprintf(format, args...)) }
	d.Warnings = append(d.Warnings, c.ledger.Warnings()...)
	if seniorDown || d.Senior == "" && 3*d.Reachable <= 2*d.Providers {
		warn("too few providers can be reached for the ledger to go on: reads work, and writes wait")
	}
	if room.For(n.home.Path()).Low() {
		warn("the disk is full, so this node's ledger is paused until there is room: free some, or use `surety gc` and `surety rm --local`")
	}
	if reports, _ := view.Reports(n.account, bond.BadBytes); len(reports) > 0 {
		warn("%d of the providers have reported this node for bad bytes", len(reports))
	}
	if c.peering.Underbonded() {
		warn("this node's bond no longer covers all that it shares: run `surety share` again to post what is missing")
	}
	return d, nil
}

// equalPowerFrom is the number of providers from which none is senior.
const equalPowerFrom = 4
