package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// Health names every object of a channel that is short of copies, those with the fewest first.
func (n *Node) Health(ctx context.Context, on string) (client.Health, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Health{}, err
	}
	found, err := c.peering.Health(ctx)
	if err != nil {
		return client.Health{}, err
	}
	view := c.ledger.View()
	state, err := view.Channel()
	waiting, failed := view.Candidates()
	standing, failedToo := n.describe(c)
	h := client.Health{Healthy: len(found.Short) == 0, Objects: found.Objects, Short: []client.Shortfall{}, Warnings: standing.Warnings}
	warn := func(format string, args ...any) { h.Warnings = append(h.Warnings, fmt.Sprintf(format, args...)) }
	if !standing.CaughtUp {
		warn("this node has not caught up with the ledger, so this may be out of date")
	}
	if want := state.Settings.Replicas; found.Providers < want {
		warn("the channel has too few providers to keep %d copies: add %d with `surety invite --role provider`", want, want-found.Providers)
	}
	for _, p := range found.Silent {
		warn("provider %s does not answer", p)
	}
	for _, m := range waiting {
		if m.State == bond.StateSuspended {
			warn("provider %s is suspended: see `surety members log`", m.Node)
		}
	}
	for _, s := range found.Short {
		file := describeObject(s.Commitment.Object, s.Commitment.Label, nil)
		h.Short = append(h.Short, client.Shortfall{
			URI: file.URI, CID: file.CID, Name: file.Name, Bag: uint64(s.Commitment.Bag), Pending: s.Commitment.Pending(),
			Copies: s.Copies, Wanted: s.Wanted, Remedy: s.Remedy,
		})
	}
	slices.SortStableFunc(h.Short, func(a, b client.Shortfall) int { return cmp.Compare(a.Copies, b.Copies) })
	return h, errors.Join(err, failed, failedToo)
}
