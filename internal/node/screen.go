package node

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/peering"
)

// offlineLists are a channel's blacklists while no node runs.
type offlineLists struct {
	once  sync.Once
	lists *peering.Lists
}

// lists returns the blacklists that bind this node on a channel, running or not.
func (n *Node) lists(c *channel) (*peering.Lists, error) {
	if c.peering != nil {
		return c.peering.Lists(), nil
	}
	if err := c.opening(); err != nil {
		return nil, err
	}
	c.offline.once.Do(func() { c.offline.lists = peering.NewLists(n.store, c.ledger, n.account) })
	return c.offline.lists, nil
}

func isListed(err error) bool { return errors.As(err, new(*peering.ListedError)) }

// unlisted returns a place of name in the store that no blacklist withholds:
// the given one if it can. With all, nothing under it may be listed either.
func (n *Node) unlisted(ctx context.Context, on string, name cas.Name, place cas.Place, all bool) (cas.Place, error) {
	filter := func(p cas.Place) error { return n.screen(ctx, on, name, p, all) }
	if err := filter(place); !isListed(err) {
		return place, err
	}
	return n.store.LocateIf(name, cas.AnyChannel, filter)
}

// screen applies the lists of the channels that a place's object is held on.
// What is kept for this machine alone is on none.
func (n *Node) screen(ctx context.Context, on string, name cas.Name, p cas.Place, all bool) error {
	channels, err := n.matching(on)
	if err != nil || len(channels) == 0 {
		return err
	}
	held, err := n.store.Stat(p.Root.CID)
	if err != nil {
		return err
	}
	for _, c := range channels {
		if !slices.ContainsFunc(held.Holds, func(h cas.Hold) bool { return h.Channel == c.id }) {
			continue
		}
		lists, err := n.lists(c)
		if err != nil { // a damaged ledger must not keep a user from rescuing files
			n.log.Warn("cannot read the blacklists", "channel", c.name, "err", err)
			continue
		}
		if lists.Version() == 0 {
			continue
		}
		if err := lists.Check(ctx, p.Root.CID, p.CID, all); err != nil {
			return err
		}
		// The file may also lie where no listed folder leads to it.
		err = n.readStored(p, func(_ cas.Place, src cas.Source) error {
			_, err := cas.Resolve(ctx, screened{src, lists}, name.CID, name.Path)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// screened is a source that gives no listed block.
type screened struct {
	cas.Source
	list cas.Blacklist
}

func (s screened) Ask(w cas.Want) <-chan cas.Answer {
	if refusal := s.list.CheckCID(w.CID); refusal != nil {
		answer := make(chan cas.Answer, 1)
		answer <- cas.Answer{Err: refusal}
		return answer
	}
	return s.Source.Ask(w)
}
