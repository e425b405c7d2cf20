package peering

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// maxPleas is for how many objects a provider's own word is taken that they
// contain one entry of the channel's list, where no one else has them.
const maxPleas = 8

// errUndecided is for an object whose audit counts neither way, since this node failed at its own part.
var errUndecided = errors.New("this node cannot compare the object with its blacklists now")

// passIfListed returns what this node's own failed check against a list means for an audit.
func passIfListed(refusal error) error {
	if listed(refusal) == nil {
		return errUndecided
	}
	return nil
}

// excuse returns what an audit's failure to get a block of c counts as, given the blacklists:
// nil for a pass, errUndecided for nothing, fault.Unavailable for an outage, or else a miss.
func (s *Service) excuse(ctx context.Context, m bond.Member, r *record, c bond.Commitment, block cid.Cid, failure error) error {
	if slices.Contains(c.Damaged, m.Node) {
		// It claims no whole copy, and no one may send it what the channel's list touches.
		if found, _ := s.channelRuling(ctx, c, c.Object.CID, m.Node); found.Touched != nil {
			return passIfListed(found.Touched)
		}
		return failure
	}
	plea := listed(failure)
	if plea == nil {
		return failure
	}
	s.ledger.Sync(ctx) // the entry may be in the newest block
	found, known := s.channelRuling(ctx, c, block, m.Node)
	switch {
	case found.Withheld != nil:
		return passIfListed(found.Withheld)
	case plea.List == m.Account:
		if entries, err := s.ledger.View().Listed(m.Account, plea.Content); err != nil {
			return errUndecided
		} else if len(entries) > 0 {
			return fault.Unavailable // it has offline-grace to decline the object, which then goes elsewhere
		}
	case plea.List == bond.ChannelList && !known && mayHidePart(c, block):
		if entry := listed(s.lists.now().channel.has(plea.Content)); entry != nil && r.plead(s.ledger.View(), c.Serial, entry.Content) {
			return nil
		}
	}
	return failure
}

// channelRuling returns what the channel's list means for a block of c, and
// whether anyone but the audited could tell.
func (s *Service) channelRuling(ctx context.Context, c bond.Commitment, block cid.Cid, audited peer.ID) (_ ruling, known bool) {
	list := s.lists.now().channel
	if refusal := cmp.Or(list.checkObject(c.Object), list.CheckCID(block)); refusal != nil || list.empty() {
		return ruling{refusal, refusal}, true
	}
	if found, err := list.screen(ctx, s.store, c.Object.CID); !errors.Is(err, fault.NotFound) {
		return ruling{cmp.Or(err, found.Withholds(block)), cmp.Or(err, found.Touches(block))}, true
	}
	others := slices.DeleteFunc(slices.Concat(shuffled(c.Accepted), c.Damaged, c.Withheld), func(p peer.ID) bool { return p == audited })
	return s.askToScreen(ctx, list, question{c.Object.CID, block}, others)
}

// mayHidePart reports whether a block of c could be withheld though c's own names are not listed.
func mayHidePart(c bond.Commitment, block cid.Cid) bool {
	if o := c.Object; o.Dir {
		return o.Graph || block != o.CID
	}
	return c.Object.CID.Type() != cid.Raw
}

// plead reports whether a provider's word is taken that an object contains an entry.
func (r *record) plead(view bond.View, n bond.Serial, entry bond.Content) bool {
	if r.pleas == nil {
		r.pleas = map[bond.Serial]bond.Content{}
	}
	others := 0
	maps.DeleteFunc(r.pleas, func(old bond.Serial, pleaded bond.Content) bool {
		if pleaded != entry || old == n {
			return false
		}
		_, gone := view.BySerial(old)
		if gone == nil {
			others++
		}
		return gone != nil
	})
	if others < maxPleas {
		r.pleas[n] = entry
	}
	return others < maxPleas
}
