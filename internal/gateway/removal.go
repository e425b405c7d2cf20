package gateway

import (
	"context"
	"errors"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/edge"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/peering"
)

// dropUnserved empties the cache of channels that the gateway no longer has.
func (s *Server) dropUnserved(channels []*channel) {
	cache := s.cache.Load()
	for _, key := range cache.Keys() {
		if !slices.ContainsFunc(channels, func(c *channel) bool { return c.ID == key.Channel }) {
			cache.Drop(key, true)
		}
	}
}

// watch takes out of the cache what leaves the channel or is blacklisted, until ctx ends.
func (c *channel) watch(ctx context.Context) {
	updates := c.Ledger.Watch(ctx)
	starting, cancel := context.WithTimeout(ctx, startPatience)
	if c.Ledger.WaitCaughtUp(starting) {
		c.Ledger.Sync(starting)
	}
	cancel()
	close(c.started)
	c.review()
	c.dropListed(ctx)
	for u := range updates {
		listed := u.Gap
		for _, e := range u.Events {
			if e.Kind == bond.Deleted {
				c.dropIfRemoved(edge.Key{Channel: c.ID, Root: e.CID})
			}
			listed = listed || e.Kind == bond.BlacklistChanged && (e.Account == c.Account || e.Account == bond.ChannelList)
			u.Gap = u.Gap || e.Kind == bond.MemberChanged && e.Account == c.Account && c.Belongs() != nil
		}
		if u.Gap {
			c.review()
		}
		if listed {
			c.dropListed(ctx)
		}
	}
}

// review checks all that the cache has of the channel against the ledger.
func (c *channel) review() {
	left := errors.Is(c.Belongs(), fault.Refused)
	for _, key := range c.cache.Keys() {
		if _, committed := c.commitment(cas.Name{CID: key.Root}); key.Channel == c.ID && (left || !committed) {
			c.cache.Drop(key, left) // it may be a shared one that is being read
		}
	}
}

func (c *channel) dropIfRemoved(key edge.Key) {
	if _, committed := c.commitment(cas.Name{CID: key.Root}); !committed {
		c.cache.Drop(key, true)
	}
}

// commitment returns the object that a holder has accepted under a name, whether
// or not any holder still has it.
func (c *channel) commitment(name cas.Name) (bond.Commitment, bool) {
	all, _ := peering.Committed(c.Ledger.View(), name) // none, if the ledger cannot be read: the node then stops
	all = slices.DeleteFunc(all, func(c bond.Commitment) bool {
		return c.Pending() || !name.CID.Defined() && (c.Object.SHA1 != name.SHA1 || len(c.Accepted) == 0)
	})
	if len(all) == 0 {
		return bond.Commitment{}, false
	}
	return all[0], true
}
