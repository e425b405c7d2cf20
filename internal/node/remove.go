package node

import (
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

// Remove deletes the account's commitments to a file or tree, and then drops
// this node's own copy. What the node keeps as a provider stays until the
// ledger says otherwise.
func (n *Node) Remove(ctx context.Context, on, uri string, o client.RemoveOptions, observe Observer) (client.Removal, error) {
	name, err := n.localName(ctx, uri)
	if err != nil {
		return client.Removal{}, err
	}
	channels, err := n.matching(on)
	if err != nil {
		return client.Removal{}, err
	}
	id, err := n.removable(channels, name)
	if err != nil {
		return client.Removal{}, err
	}
	removal := client.Removal{CID: id.String(), Channels: []string{}}
	committed, pending, err := n.commitmentsTo(channels, id)
	keepsChannels := o.Local || n.host == nil
	switch {
	case err != nil:
		return removal, err
	case keepsChannels && !o.Force && (pending || o.Local && len(committed) == 0 && n.onlyHere(channels, id)):
		return removal, fault.Refused.Errorf("no other node has accepted %s, so this copy may be the only one\nput it on the channel first, or give --force", name)
	case !keepsChannels && len(committed) > 1:
		return removal, fault.Invalid.Errorf("it was put on several channels; say which with --channel: %s", listChannels(committed))
	}
	for _, c := range committed {
		switch {
		case o.Local:
		case n.host == nil:
			observe.notice("channel %s keeps its copies: to delete them too, start the node and remove it again", c.name)
		default:
			if err := c.peering.Delete(ctx, id); err != nil {
				return removal, err
			}
			removal.Channels = append(removal.Channels, c.name)
		}
	}

	held, err := n.store.Stat(id)
	if err != nil && !errors.Is(err, fault.NotFound) {
		return removal, err
	}
	for _, h := range held.Holds {
		if h.Reason != cas.Owed && h.Reason != cas.Cached && (on == "" || heldOn(channels, h)) {
			if err := n.release(id, h); err != nil {
				return removal, err
			}
			removal.Local = true
		}
	}
	switch {
	case removal.Local || len(removal.Channels) > 0:
		return removal, nil
	case len(committed) > 0 && !o.Local:
		return removal, n.online()
	case slices.ContainsFunc(held.Holds, func(h cas.Hold) bool { return h.Reason == cas.Owed || h.Reason == cas.Cached }):
		return removal, fault.Refused.Errorf("this node keeps %s as a provider\nit goes when the member who put it removes it, or the channel's cache evicts it", name)
	}
	return removal, fault.NotFound.Errorf("this node has no copy of %s to remove", name)
}

// onlyHere reports whether the user put id on a channel, or got it from one,
// and no other node is on record as having it.
func (n *Node) onlyHere(channels []*channel, id cid.Cid) bool {
	held, _ := n.store.Stat(id) // what is not here is not at risk
	_, holders, _ := accepted(channels, cas.Name{CID: id})
	return holders == nil && slices.ContainsFunc(held.Holds, func(h cas.Hold) bool { return h.Reason == cas.Own && heldOn(channels, h) })
}

// commitmentsTo returns the channels where the account has committed to id,
// and whether one of those commitments is still pending.
func (n *Node) commitmentsTo(channels []*channel, id cid.Cid) (found []*channel, pending bool, _ error) {
	for _, c := range channels {
		view, bag, err := n.bagOn(c)
		if err != nil {
			return nil, false, err
		}
		if commitment, err := view.Commitment(bag, id); err == nil {
			found, pending = append(found, c), pending || len(commitment.Accepted) == 0
		} else if !errors.Is(err, fault.NotFound) {
			return nil, false, err
		}
	}
	return found, pending, nil
}

// removable returns the CID of the whole object that name stands for, in the
// store or in the account's bags.
func (n *Node) removable(channels []*channel, name cas.Name) (cid.Cid, error) {
	place, absent := n.locateEvenChanged(name)
	if absent == nil && isWhole(place) {
		return place.CID, nil
	}
	others := false
	for _, c := range channels {
		view, bag, err := n.bagOn(c)
		if err != nil {
			return cid.Undef, err
		}
		var all []bond.Commitment
		if !name.CID.Defined() {
			all, err = view.BySHA1(name.SHA1)
		} else if len(name.Path) == 0 {
			all, err = view.ByCID(name.CID)
		}
		if err != nil {
			return cid.Undef, err
		}
		for _, commitment := range all {
			if name.CID.Defined() || commitment.Object.SHA1 == name.SHA1 {
				if others = true; commitment.Bag == bag {
					return commitment.Object.CID, nil
				}
			}
		}
	}
	switch {
	case absent == nil:
		return cid.Undef, fault.Invalid.Errorf("%s is a part of %s, and cannot be removed alone\nremove that instead", name, place.Root.CID)
	case others:
		return cid.Undef, fault.Refused.Errorf("%s was put by another member, who alone can remove it", name)
	case errors.Is(absent, fault.NotFound):
		return cid.Undef, fault.NotFound.Errorf("%s is neither in the store nor in this account's bag\nsee `surety ls`", name)
	}
	return cid.Undef, absent
}

// locateEvenChanged also finds a shared file that has changed or gone.
func (n *Node) locateEvenChanged(name cas.Name) (cas.Place, error) {
	place, err := n.store.Locate(name, cas.AnyChannel)
	if errors.Is(err, fault.Corrupt) && place.Root.CID.Defined() {
		return place, nil
	}
	return place, err
}

func (n *Node) release(id cid.Cid, h cas.Hold) error {
	for _, c := range n.all() {
		if c.id == h.Channel && c.peering != nil {
			return c.peering.Release(id, h.Reason)
		}
	}
	return n.store.Release(id, h)
}
