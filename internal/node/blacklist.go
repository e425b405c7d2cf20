package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/uri"
	"github.com/surety-store/surety/internal/wire"
	"github.com/surety-store/surety/peering"
)

// maxWarned is how many last copies a command names.
const maxWarned = 10

// Blacklists returns the entries of the channel's list, and then of each account's.
func (n *Node) Blacklists(ctx context.Context, on string) ([]client.Blacklisted, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	c.ledger.Sync(ctx)
	view := c.ledger.View()
	members, err := view.Members()
	if err != nil {
		return nil, err
	}
	all := []client.Blacklisted{}
	for _, m := range slices.Insert(members, 0, bond.Member{Account: bond.ChannelList}) {
		for e, err := range view.Blacklist(m.Account) {
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return nil, err
			}
			all = append(all, describeListed(m, e))
		}
	}
	return all, nil
}

func describeListed(owner bond.Member, e bond.Listed) client.Blacklisted {
	file := describeObject(cas.Object{CID: e.Content.CID, SHA1: e.Content.SHA1}, "", nil)
	d := client.Blacklisted{List: "channel", URI: file.URI, CID: file.CID, SHA1: file.SHA1, Reason: e.Reason, Time: e.Time.Std()}
	if owner.Account != bond.ChannelList {
		d.List, d.Node = owner.Account.String(), owner.Node.String()
	}
	return d
}

// AddToBlacklist lists each URI, by both its names where they are known.
func (n *Node) AddToBlacklist(ctx context.Context, on string, uris []string, o client.BlacklistOptions, observe Observer) (client.BlacklistChange, error) {
	c, contents, err := n.contentsOf(ctx, on, uris)
	if err != nil {
		return client.BlacklistChange{}, err
	}
	change, err := n.changeList(ctx, c, contents, o, observe, func(some []bond.Content) bond.Blacklist {
		return bond.Blacklist{Channel: o.ChannelWide, Add: some, Reason: o.Reason}
	})
	if err != nil || o.ChannelWide {
		return change, err
	}
	last, err := c.peering.LastCopies(ctx)
	for _, kept := range last[:min(len(last), maxWarned)] {
		observe.notice("warning: this node has the last copy of %s", kept.Object.URI(kept.Label))
	}
	if len(last) > 0 {
		observe.notice("last copies: %d; each stays on this disk, and what is listed in it is served to no one\n"+
			"`surety blacklist rm` brings one back, and `surety blacklist erase URI` destroys it", len(last))
	}
	change.LastCopies = len(last)
	return change, err
}

// RemoveFromBlacklist takes off each entry that has a name of one of the URIs.
func (n *Node) RemoveFromBlacklist(ctx context.Context, on string, uris []string, o client.BlacklistOptions, observe Observer) (client.BlacklistChange, error) {
	c, contents, err := n.contentsOf(ctx, on, uris)
	if err != nil {
		return client.BlacklistChange{}, err
	}
	view, there := c.ledger.View(), []bond.Content{}
	for _, content := range contents {
		if entries, err := view.Listed(n.listOf(o), content); err != nil {
			return client.BlacklistChange{}, err
		} else if len(entries) > 0 {
			there = append(there, content)
		}
	}
	if len(there) == 0 && o.ChannelWide {
		return client.BlacklistChange{}, fault.NotFound.Errorf("the channel's blacklist has no such entry\nsee `surety blacklist`")
	} else if len(there) == 0 {
		return client.BlacklistChange{}, fault.NotFound.Errorf("this account's blacklist has no such entry\nsee `surety blacklist`; for the channel's list, add --channel-wide")
	} else if absent := len(contents) - len(there); absent > 0 {
		observe.notice("%d of the %d names were not on the list", absent, len(contents))
	}
	return n.changeList(ctx, c, there, o, observe, func(some []bond.Content) bond.Blacklist {
		return bond.Blacklist{Channel: o.ChannelWide, Remove: some}
	})
}

func (n *Node) listOf(o client.BlacklistOptions) bond.Account {
	if o.ChannelWide {
		return bond.ChannelList
	}
	return n.account
}

// changeList submits contents in batches.
func (n *Node) changeList(ctx context.Context, c *channel, contents []bond.Content, o client.BlacklistOptions, observe Observer, step func([]bond.Content) bond.Blacklist) (change client.BlacklistChange, _ error) {
	for some := range slices.Chunk(contents, bond.MaxBatch) {
		if err := c.ledger.Submit(ctx, n.keys.Account, step(some)); err != nil && change.Names > 0 {
			return change, fmt.Errorf("after the first %d of %d names: %w", change.Names, len(contents), err)
		} else if err != nil {
			return change, err
		}
		if change.Names += len(some); len(contents) > bond.MaxBatch {
			observe.count("recording", int64(change.Names), int64(len(contents)))
		}
	}
	state, err := c.ledger.View().ListState(n.listOf(o))
	change.Entries = state.Entries
	return change, err
}

// contentsOf returns what the URIs stand for, once each. It fails if any is malformed.
func (n *Node) contentsOf(ctx context.Context, on string, uris []string) (_ *channel, contents []bond.Content, _ error) {
	if len(uris) == 0 {
		return nil, nil, fault.Invalid.Errorf("no URI was given")
	}
	c, err := n.member(on)
	if err = cmp.Or(err, wire.CheckURIs(len(uris))); err != nil {
		return nil, nil, err
	}
	c.ledger.Sync(ctx)
	seen := map[bond.Content]bool{}
	for i, typed := range uris {
		content, err := n.contentOf(ctx, c, typed)
		if err = cmp.Or(err, ctx.Err()); err != nil && len(uris) > 1 {
			return nil, nil, fmt.Errorf("name %d of %d, so nothing was changed: %w", i+1, len(uris), err)
		} else if err != nil {
			return nil, nil, err
		}
		if !seen[content] {
			seen[content], contents = true, append(contents, content)
		}
	}
	return c, contents, nil
}

// contentOf adds the other name if the store or an accepted commitment knows it.
// A peer's word would let that peer choose what is listed.
func (n *Node) contentOf(ctx context.Context, c *channel, typed string) (bond.Content, error) {
	u, err := uri.Parse(typed)
	name := u.Name
	if err == nil && u.Indexed {
		name, err = n.parseName(ctx, c.id, typed)
	}
	if err != nil {
		return bond.Content{}, err
	}
	if !name.CID.Defined() && name.SHA1.IsZero() {
		return bond.Content{}, fault.Invalid.Errorf("a SHA-1 of all zeros names nothing")
	}
	content := bond.Content{CID: name.CID, SHA1: name.SHA1}
	if place, err := n.store.Locate(name, cas.AnyChannel); err == nil {
		if place.Page {
			return content, nil
		}
		sum, err := n.store.SHA1Of(place)
		return bond.Content{CID: place.CID, SHA1: sum}, err
	}
	if len(name.Path) > 0 {
		if content.CID, err = c.peering.Resolve(ctx, name); err != nil {
			return content, fmt.Errorf("cannot tell what %q leads to: %w", name, err)
		}
	}
	all, err := peering.Committed(c.ledger.View(), cas.Name{CID: content.CID, SHA1: content.SHA1})
	for _, committed := range all {
		if o := committed.Object; !committed.Pending() && (content.CID.Defined() || o.SHA1 == content.SHA1) {
			return bond.Content{CID: o.CID, SHA1: o.SHA1}, nil
		}
	}
	return content, err
}

// EraseBlacklisted destroys this node's copy of an object that its own list touches.
func (n *Node) EraseBlacklisted(ctx context.Context, on, typed string, observe Observer) (client.File, error) {
	c, err := n.member(on)
	if err != nil {
		return client.File{}, err
	}
	name, err := n.localName(ctx, typed)
	if err != nil {
		return client.File{}, err
	}
	place, err := n.store.Locate(name, c.id)
	switch {
	case errors.Is(err, fault.NotFound):
		return client.File{}, fault.NotFound.Errorf("this node has no copy of %s on channel %s, so there is nothing to erase", name, c.name)
	case err != nil && !place.Root.CID.Defined():
		return client.File{}, err
	case !isWhole(place):
		return client.File{}, fault.Invalid.Errorf("%s is a part of %s, which can only be erased whole\ngive that name, if all of it is to go", name, place.Root.URI(""))
	}
	if err := c.peering.Erase(ctx, place.Root); err != nil {
		return client.File{}, err
	}
	file := describeObject(place.Root, name.Label, nil)
	if other, err := n.store.Locate(cas.Name{CID: place.CID}, cas.AnyChannel); err == nil {
		file.Local = true
		observe.notice("warning: this node still has its bytes, in %s: that is shared, kept for another channel or this machine, or a tree\nsee `surety ls`", other.Root.URI(""))
	}
	return file, nil
}
