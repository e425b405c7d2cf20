package peering

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// maxForeignLists is how many other accounts' lists a holder keeps, to answer their questions.
	maxForeignLists = 16
	// listRest is how long the lists must stay as they are before they are read
	// into memory, since a long one arrives in many steps.
	listRest = 2 * time.Second
)

// blacklists are those that bind this node, and those that it was asked about.
type blacklists struct {
	*Lists
	foreign *lru.Cache[bond.Account, *blacklist]
}

func (s *Service) newBlacklists() *blacklists {
	foreign, _ := lru.New[bond.Account, *blacklist](maxForeignLists) // it fails only for a size below 1
	return &blacklists{NewLists(s.store, s.ledger, s.account), foreign}
}

// Lists returns the blacklists that bind this node.
func (s *Service) Lists() *Lists { return s.lists.Lists }

// foreignList returns any account's list as the ledger has it.
func (s *Service) foreignList(owner bond.Account) *blacklist {
	old, _ := s.lists.foreign.Get(owner)
	list := renew(old, s.ledger, owner)
	if !list.empty() {
		s.lists.foreign.Add(owner, list)
	}
	return list
}

// heedBlacklists answers questions about the lists, tells the ledger of this
// node's declines, and tidies up after a start and after each change.
func (s *Service) heedBlacklists(ctx context.Context) {
	s.server.Handle(screenProtocol, s.handleScreen)
	s.server.Go(s.say.declined.sender(s))
	s.server.Go(s.say.lifted.sender(s))
	for last := uint64(0); ; {
		changed := s.ledger.Changed()
		if version := s.lists.Version(); version != last {
			last = version
			s.server.Go(func(ctx context.Context) { s.loadLists(ctx, version) })
			s.forgetCauses()
			if err := s.evictListed(ctx); err != nil && ctx.Err() == nil {
				s.log.Warn("cannot empty the cache of what is blacklisted", "err", err)
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// loadLists reads this node's lists into memory, unless they change first.
func (s *Service) loadLists(ctx context.Context, version uint64) {
	if !stream.Sleep(ctx, listRest) || s.lists.Version() != version {
		return
	}
	for i, list := range s.lists.now().both() {
		list.load(func() bool { return ctx.Err() == nil && s.lists.now().both()[i] == list })
	}
}
