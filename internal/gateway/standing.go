package gateway

import (
	"net/http"
	"sync"

	"github.com/surety-store/surety/bond"
)

// standing is what each request needs of the ledger, good until its next block.
type standing struct {
	channel  *channel
	height   bond.Height
	public   bool
	operator bool     // this node's account operates a distributor's bucket
	mine     sync.Map // the roots that were found to be in the buckets that it serves
	serving  error    // why this node cannot serve the channel

	tokens  memo[bond.Token, bond.Grant]
	members memo[bond.Account, bond.Member]
}

func (c *channel) standing() *standing {
	height := c.Ledger.Head().Height
	if last := c.last.Load(); last != nil && last.height == height && last.serving == nil {
		return last
	}
	now, view := &standing{channel: c, height: height}, c.Ledger.View()
	state, _ := view.Channel() // a ledger that cannot be read is private
	now.public = state.Settings.PublicReads
	_, now.operator, _ = view.Distributes(c.Account, 0)
	if c.Belongs() != nil { // which can pass with no new block
		now.serving = refusal{http.StatusServiceUnavailable, "this gateway's node is not in the channel now"}
	}
	c.last.Store(now)
	return now
}

func (s *standing) grantOf(t bond.Token) (bond.Grant, error) {
	return s.tokens.get(t, s.channel.Ledger.View().Grant)
}

func (s *standing) member(a bond.Account) (bond.Member, error) {
	return s.members.get(a, s.channel.Ledger.View().Member)
}

// memo keeps only what was found, so strangers cannot make it grow.
type memo[K comparable, V any] struct{ found sync.Map }

func (m *memo[K, V]) get(key K, find func(K) (V, error)) (V, error) {
	if v, ok := m.found.Load(key); ok {
		return v.(V), nil
	}
	v, err := find(key)
	if err == nil {
		m.found.Store(key, v)
	}
	return v, err
}
