package peering

import (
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

// excuse returns what an audit's failure to get a block of c counts as, given the
// blacklists: nil for nothing, fault.Unavailable for an outage, or else a miss.
func (s *Service) excuse(ctx context.Context, m bond.Member, r *record, c bond.Commitment, block cid.Cid, failure error) error {
	if failure == nil || errors.Is(failure, fault.Corrupt) {
		return failure
	}
	plea := listed(failure)
	if plea != nil {
		s.ledger.Sync(ctx) // the entry may be in the newest block
	}
	// What the channel's list touches can be neither read whole nor mended.
	touched, known := s.channelTouches(ctx, c, m.Node)
	switch {
	case touched:
		return nil
	case plea == nil:
		return failure
	case plea.List == m.Account:
		if entries, _ := s.ledger.View().Listed(m.Account, plea.Content); len(entries) > 0 {
			return fault.Unavailable // it has offline-grace to decline the object, which then goes elsewhere
		}
	case plea.List == bond.ChannelList && !known && mayHidePart(c, block):
		if entry := listed(s.lists.now().channel.has(plea.Content)); entry != nil && r.plead(s.ledger.View(), c.Serial, entry.Content) {
			return nil
		}
	}
	return failure
}

// channelTouches reports whether the channel's list touches c, and whether
// anyone but the audited could tell.
func (s *Service) channelTouches(ctx context.Context, c bond.Commitment, audited peer.ID) (touched, known bool) {
	list := s.lists.now().channel
	if refusal := s.barring(ctx, list, c); refusal != nil || list.empty() || s.hasObject(c.Object.CID) {
		return refusal != nil, true
	}
	others := slices.DeleteFunc(slices.Concat(shuffled(c.Accepted), c.Damaged, c.Withheld), func(p peer.ID) bool { return p == audited })
	found, known := s.askToScreen(ctx, list, question{c.Object.CID, c.Object.CID}, others)
	return found.Touched != nil, known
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
