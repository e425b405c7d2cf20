package peering

import (
	"cmp"
	"context"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
)

// CheckCommit refuses, before they are paid for, objects that this node's lists
// touch, or that every provider would decline. It sees inside those that the store has.
func (s *Service) CheckCommit(ctx context.Context, commit bond.Commit) error {
	err := s.checkItems(ctx, commit)
	if listed(err) != nil {
		s.ledger.Sync(ctx) // the entry may have come off in the newest block
		err = s.checkItems(ctx, commit)
	}
	return err
}

func (s *Service) checkItems(ctx context.Context, commit bond.Commit) error {
	view, lists := s.ledger.View(), s.lists.now()
	// Without a bag there are no holders to check, and the ledger says what is wrong.
	me, _ := view.Member(s.account)
	bag, _ := view.Bag(cmp.Or(commit.Bag, me.Bag))
	providers := map[peer.ID]*blacklist{}
	listOf := func(p peer.ID) *blacklist {
		if providers[p] == nil {
			providers[p] = &blacklist{}
			if m, err := view.MemberByNode(p); err == nil {
				providers[p] = s.foreignList(m.Account)
			}
		}
		return providers[p]
	}
	for _, it := range commit.Items {
		c := bond.Commitment{Object: it.Object}
		err, why := cmp.Or(s.barring(ctx, lists.channel, c), s.barring(ctx, lists.own, c)), ""
		if err == nil {
			err, why = s.declinedByAll(ctx, c, bag, listOf), "every provider that could hold it would decline it: "
		}
		if err != nil {
			return explained{"cannot put " + it.Object.URI(it.Label) + ": " + why + err.Error() + "\nleave that out, or keep it on this machine with --local", err}
		}
	}
	return nil
}

// declinedByAll returns one provider's refusal of c, if each holder of the bag and each stand-in has one.
func (s *Service) declinedByAll(ctx context.Context, c bond.Commitment, bag bond.Bag, listOf func(peer.ID) *blacklist) (refusal error) {
	for {
		placed, err := s.ledger.View().Placed(c, bag)
		if err != nil {
			return nil // the holders decide
		} else if len(placed.Holders) == 0 {
			return refusal
		}
		next := placed.Holders[0]
		if refusal = s.barring(ctx, listOf(next), c); listed(refusal) == nil {
			return nil
		}
		c.Declined = append(c.Declined, next)
	}
}
