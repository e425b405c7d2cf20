package peering

import (
	"context"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/surety-store/surety/bond"
)

// maxForeignLists is how many other accounts' lists a holder keeps in memory, to answer their questions.
const maxForeignLists = 16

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
