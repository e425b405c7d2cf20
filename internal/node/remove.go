package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

// Remove is RemoveAll for one URI, which must be there.
func (n *Node) Remove(ctx context.Context, on, uri string, o client.RemoveOptions, observe Observer) (client.Removal, error) {
	o.IgnoreMissing = false
	removals, err := n.RemoveAll(ctx, on, []string{uri}, o, observe)
	if err != nil {
		return client.Removal{}, err
	}
	return removals[0], nil
}

// RemoveAll takes files and trees out of the bags that the account can write
// to, and then drops this node's own copies. It checks them all first. What the
// node owes as a provider stays until the ledger says otherwise.
func (n *Node) RemoveAll(ctx context.Context, on string, uris []string, o client.RemoveOptions, observe Observer) ([]client.Removal, error) {
	names, err := n.localNames(ctx, uris)
	if err != nil {
		return nil, err
	}
	r := remover{Node: n, RemoveOptions: o, named: on != "", keepsBags: o.Local || n.host == nil}
	if r.channels, err = n.matching(on); err != nil {
		return nil, err
	}
	if o.Bag != "" {
		if r.bag, err = r.chosenBag(ctx, on, o.Bag); err != nil {
			return nil, err
		}
	}
	steps, due, err := r.planAll(ctx, names, observe)
	if err != nil {
		return nil, err
	}
	for _, b := range due.all {
		if err := n.delete(ctx, b, observe); err != nil {
			return nil, err
		}
	}
	return r.dropCopies(ctx, steps, observe)
}

// delete takes a batch out of its bag.
func (n *Node) delete(ctx context.Context, b *batch, observe Observer) error {
	err := b.channel.ledger.Submit(ctx, n.keys.Account, bond.Delete{Bag: b.bag.ID, Objects: bond.Select(b.serials...)})
	if fault.Of(err) == fault.NotFound {
		return nil // they have left the bag meanwhile, and dropCopies sees where to
	} else if err != nil {
		return err
	}
	return b.channel.awaitChore(ctx, b.bag, int64(len(b.serials)), "deleting", observe)
}

// remover is one request to remove.
type remover struct {
	*Node
	client.RemoveOptions
	channels  []*channel
	named     bool     // the user named the channel, so copies kept for others stay
	keepsBags bool     // only this node's copies go
	bag       bond.Bag // with no ID unless the user named one
}

func (r remover) chosenBag(ctx context.Context, on, name string) (bond.Bag, error) {
	if r.Local {
		return bond.Bag{}, fault.Invalid.Errorf("--local leaves every bag as it is: give --bag or --local, not both")
	}
	c, err := r.member(on)
	if err != nil {
		return bond.Bag{}, err
	}
	return r.writableBag(c, name)
}

// removalPlan is what is to happen to one object.
type removalPlan struct {
	id      cid.Cid
	deletes entries    // one at most
	stays   entries    // in bags that the account can write to
	holds   []cas.Hold // to release
}

// removalStep is the little of a plan that is kept while the ledger deletes.
type removalStep struct {
	id     cid.Cid
	from   *batch // nil if it leaves no bag
	serial bond.Serial
	holds  []cas.Hold
}

func (r remover) planAll(ctx context.Context, names []cas.Name, observe Observer) (steps []removalStep, due batches, _ error) {
	k, err := openCatalog(r.channels...)
	if err != nil {
		return nil, due, err
	}
	seen := map[cid.Cid]bool{}
	var keeping []*channel
	for i, name := range names {
		if err := ctx.Err(); err != nil {
			return nil, due, err
		}
		observe.count("checking", int64(i), int64(len(names)))
		switch p, err := r.plan(k, name); {
		case fault.Of(err) == fault.NotFound && r.IgnoreMissing:
		case fault.Of(err) == fault.NotFound && len(names) > 1:
			return nil, due, fmt.Errorf("%w; or pass over it with --ignore-missing", inList(i, len(names), err))
		case err != nil:
			return nil, due, inList(i, len(names), err)
		case !seen[p.id]:
			step := removalStep{id: p.id, holds: p.holds}
			for _, e := range p.deletes {
				step.from, step.serial = due.add(e), e.Serial
			}
			for _, e := range p.stays {
				if r.host == nil && !r.Local && !slices.Contains(keeping, e.channel) {
					keeping = append(keeping, e.channel)
				}
			}
			seen[p.id], steps = true, append(steps, step)
		}
	}
	for _, c := range keeping {
		observe.notice("channel %s keeps its copies: to delete them too, start the node and remove it again", c.name)
	}
	return steps, due, nil
}

func (r remover) plan(k catalog, name cas.Name) (p removalPlan, err error) {
	if p.id, err = r.removable(k, name); err != nil {
		return p, err
	}
	all, err := k.find(cas.Name{CID: p.id})
	if err != nil {
		return p, err
	}
	held, err := r.store.Stat(p.id)
	if err != nil && !errors.Is(err, fault.NotFound) {
		return p, err
	}
	mine := all.writable(r.account)
	switch {
	case r.keepsBags && !r.Force && r.atRisk(all, held):
		return p, fault.Refused.Errorf("no provider within reach has accepted %s, so this copy may be the only one\nput it on the channel first, or give --force", name)
	case r.keepsBags:
		p.stays = mine
	case r.bag.ID != 0:
		if p.deletes = mine.in(r.bag.ID); len(p.deletes) == 0 {
			return p, fault.NotFound.Errorf("%s is not in bag %s\nsee `surety ls --bag %d`", name, bagLabel(r.bag), r.bag.ID)
		}
	case len(mine) > 1:
		return p, ambiguous(name, mine)
	default:
		p.deletes = mine
	}
	if p.holds, err = r.droppable(k, held); err != nil {
		return p, err
	}
	switch {
	case len(p.holds)+len(p.deletes) > 0:
		return p, nil
	case len(mine) > 0 && !r.Local:
		return p, r.online()
	case slices.ContainsFunc(held.Holds, func(h cas.Hold) bool { return h.Reason == cas.Owed || h.Reason == cas.Cached }):
		return p, fault.Refused.Errorf("this node keeps %s as a provider\nit goes when the member who put it removes it, or the channel's cache evicts it; "+
			"--force drops a copy that the ledger no longer counts on", name)
	}
	return p, fault.NotFound.Errorf("this node has no copy of %s to remove", name)
}

func ambiguous(name cas.Name, mine entries) error {
	var channels []*channel
	for _, e := range mine {
		channels = append(channels, e.channel)
	}
	if channels = slices.Compact(channels); len(channels) > 1 {
		return fault.Invalid.Errorf("%s was put on several channels; say which with --channel: %s", name, listChannels(channels))
	}
	return fault.Invalid.Errorf("%s lies in several bags; say which with --bag: %s", name, strings.Join(mine.bagLabels(), ", "))
}

// atRisk reports whether an object is meant to be on a channel, and no active
// provider has it there, or with a running node, none that can be reached. The user may have put it or got it.
func (r remover) atRisk(all entries, held cas.Held) bool {
	reachable := func(p peer.ID) bool { return r.host == nil || p == r.id || r.host.Connected(p) }
	unheld := func(e entry) bool { return !slices.ContainsFunc(e.serving, reachable) }
	if mine := all.writable(r.account); len(mine) > 0 {
		return slices.ContainsFunc(mine, unheld)
	}
	return r.Local && len(all.where(unheld)) == len(all) &&
		slices.ContainsFunc(held.Holds, func(h cas.Hold) bool { return h.Reason == cas.Own && heldOn(r.channels, h) })
}

// droppable returns the holds that are the user's to release.
func (r remover) droppable(k catalog, held cas.Held) (holds []cas.Hold, _ error) {
	for _, h := range held.Holds {
		on := slices.IndexFunc(k, func(s *shelf) bool { return s.channel.id == h.Channel })
		switch {
		case h.Reason == cas.Cached, on < 0 && r.named, h.Reason == cas.Owed && (on < 0 || !r.Force):
			continue
		case h.Reason == cas.Owed:
			if owes, err := k[on].view.Owes(r.id, held.CID); err != nil {
				return nil, err
			} else if owes {
				continue
			}
		}
		holds = append(holds, cas.Hold{Channel: h.Channel, Reason: h.Reason})
	}
	return holds, nil
}

// removable returns the CID of the whole object that name stands for, in the
// store or in a bag that the account can write to.
func (r remover) removable(k catalog, name cas.Name) (cid.Cid, error) {
	all, err := r.findOne(k, name)
	if err != nil {
		return cid.Undef, err
	}
	mine := all.writable(r.account)
	if r.bag.ID != 0 {
		mine = mine.in(r.bag.ID)
	}
	switch place, absent := r.locateEvenChanged(name); {
	case absent == nil && isWhole(place) && (r.bag.ID == 0 || len(mine) == 0):
		return place.CID, nil
	case len(mine) > 0:
		return mine[0].Object.CID, nil
	case r.bag.ID != 0:
		return cid.Undef, fault.NotFound.Errorf("%s is not in bag %s\nsee `surety ls --bag %d`", name, bagLabel(r.bag), r.bag.ID)
	case absent == nil:
		return cid.Undef, fault.Invalid.Errorf("%s is a part of %s, and cannot be removed alone\nremove that instead", name, place.Root.CID)
	case len(all.where(func(e entry) bool { return !e.bag.Deleting })) > 0:
		return cid.Undef, fault.Refused.Errorf("%s was put by another member, in a bag that this account cannot write to", name)
	case errors.Is(absent, fault.NotFound) && len(r.channels) == 0:
		return cid.Undef, fault.NotFound.Errorf("%s is not in the store, and this home is in no channel, so it cannot see the account's bags\n"+
			"remove it on the account's node, or move that here with `surety run` and `surety join --recover MULTIADDR`", name)
	case errors.Is(absent, fault.NotFound):
		return cid.Undef, fault.NotFound.Errorf("%s is neither in the store nor in this account's bags\nsee `surety ls`", name)
	default:
		return cid.Undef, absent
	}
}

// dropCopies carries out the local part of the steps, once their deletions are done.
// An object that lies in another of the account's bags keeps its copy here.
func (r remover) dropCopies(ctx context.Context, steps []removalStep, observe Observer) ([]client.Removal, error) {
	k, err := openCatalog(r.channels...)
	if err != nil {
		return nil, err
	}
	removals, due := make([]client.Removal, len(steps)), map[cas.Hold][]cid.Cid{}
	for i, p := range steps {
		removals[i] = client.Removal{CID: p.id.String(), Channels: []string{}}
		if p.from != nil {
			all, err := k.find(cas.Name{CID: p.id})
			if err != nil {
				return nil, err
			}
			if moved := all.where(func(e entry) bool { return e.channel == p.from.channel && e.Serial == p.serial }); len(moved) > 0 {
				return nil, fault.Unavailable.Errorf("%s was moved to bag %s meanwhile, and is still there\ngive the command again", p.id, bagLabel(*moved[0].bag))
			}
			if len(all.writable(r.account)) > 0 {
				p.holds = nil
			}
			removals[i].Channels = append(removals[i].Channels, p.from.channel.name)
		}
		for _, h := range p.holds {
			due[h], removals[i].Local = append(due[h], p.id), true
		}
	}
	for h, ids := range due {
		if err := r.free(ctx, ids, h, observe); err != nil {
			return nil, err
		}
	}
	return removals, nil
}

// locateEvenChanged also finds a shared file that has changed or gone.
func (n *Node) locateEvenChanged(name cas.Name) (cas.Place, error) {
	place, err := n.store.Locate(name, cas.AnyChannel)
	if errors.Is(err, fault.Corrupt) && place.Root.CID.Defined() {
		return place, nil
	}
	return place, err
}
