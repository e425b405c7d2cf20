package node

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/peering"
)

// Stat describes a file or tree, from the store, the ledger or a peer.
func (n *Node) Stat(ctx context.Context, on, uri string) (client.File, error) {
	t, err := n.resolve(ctx, on, uri, reading)
	if err != nil {
		return client.File{}, err
	}
	if t.dir != nil {
		return n.statIndexed(t)
	}
	name := t.name
	channels, err := n.matching(on)
	if err != nil {
		return client.File{}, err
	}
	var place cas.Place
	local := false
	if _, absent := n.store.Locate(name, cas.AnyChannel); absent != nil && len(name.Path) == 0 {
		if object, holders, err := accepted(channels, name); err != nil || holders != nil {
			return describeObject(object, name.Label, holders), err
		}
	}
	err = n.lookUp(on, name, func(p cas.Place) error {
		place, local = p, true
		return nil
	}, func(c *channel) (err error) {
		place, err = c.peering.Stat(ctx, name)
		return err
	})
	if err != nil {
		return client.File{}, err
	}
	_, holders, err := accepted(channels, cas.Name{CID: place.Root.CID})
	file := describePlace(place, name, holders)
	if held, absent := n.store.Stat(place.Root.CID); local && absent == nil && isWhole(place) {
		file = describeHeld(held, holders)
	}
	file.Local = local
	return file, err
}

// accepted is peering.Accepted over several channels, with no holders for none.
func accepted(channels []*channel, name cas.Name) (object cas.Object, holders []peer.ID, _ error) {
	for _, c := range channels {
		view, err := c.view()
		if err != nil {
			return object, nil, err
		}
		switch o, more, err := peering.Accepted(view, name); {
		case errors.Is(err, fault.NotFound):
		case err != nil:
			return object, nil, err
		case holders == nil || o == object:
			object, holders = o, append(holders, more...)
		}
	}
	return object, holders, nil
}

func isWhole(p cas.Place) bool { return !p.Page && p.CID == p.Root.CID }

// describePlace gives what is known of a place. Of part of an object, that is
// its size and the name that led to it.
func describePlace(p cas.Place, name cas.Name, holders []peer.ID) client.File {
	label := name.Label
	if len(name.Path) > 0 {
		label = name.Path[len(name.Path)-1]
	}
	if isWhole(p) {
		return describeObject(p.Root, label, holders)
	}
	part := cas.Object{Dir: p.Dir, Size: p.Length, SHA1: name.SHA1}
	if !p.Page {
		part.CID = p.CID
	}
	file := describeObject(part, label, holders)
	if part.SHA1.IsZero() {
		file.URI = cas.Name{CID: p.CID}.String()
	}
	return file
}

func labelOf(held cas.Held) (label string) {
	for _, h := range held.Holds {
		label = cmp.Or(label, h.Label)
	}
	return label
}

func describeHeld(held cas.Held, holders []peer.ID) client.File {
	file := describeObject(held.Object, labelOf(held), holders)
	file.Local, file.Shared = true, held.Linked
	return file
}

// List returns what the store holds and what the account has committed to,
// or with a URI, the entries of that directory.
func (n *Node) List(ctx context.Context, on, uri string) ([]client.File, error) {
	if uri != "" {
		return n.listDirectory(ctx, on, uri)
	}
	channels, err := n.matching(on)
	if err != nil {
		return nil, err
	}
	files := map[cid.Cid]client.File{}
	for held, err := range n.store.List() {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		if on != "" && !slices.ContainsFunc(held.Holds, func(h cas.Hold) bool { return heldOn(channels, h) }) {
			continue
		}
		_, holders, err := accepted(channels, cas.Name{CID: held.CID})
		if err != nil {
			return nil, err
		}
		files[held.CID] = describeHeld(held, holders)
	}
	for _, c := range channels {
		view, bag, err := n.bagOn(c)
		if err != nil {
			return nil, err
		}
		for commitment, err := range view.Commitments(bag, 0) {
			if err != nil {
				return nil, err
			}
			if _, listed := files[commitment.Object.CID]; !listed {
				files[commitment.Object.CID] = describeObject(commitment.Object, commitment.Label, commitment.Accepted)
			}
		}
	}
	sorted := slices.AppendSeq([]client.File{}, maps.Values(files))
	slices.SortFunc(sorted, func(a, b client.File) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.CID, b.CID)) })
	return sorted, nil
}

func heldOn(channels []*channel, h cas.Hold) bool {
	return slices.ContainsFunc(channels, func(c *channel) bool { return c.id == h.Channel })
}

// bagOn returns the account's bag. Before the node's ledger reaches its
// joining, that is bag 0, which is always empty.
func (n *Node) bagOn(c *channel) (bond.View, bond.BagID, error) {
	view, err := c.view()
	if err != nil {
		return view, 0, err
	}
	me, err := view.Member(n.account)
	if errors.Is(err, fault.NotFound) {
		return view, 0, nil
	}
	return view, me.Bag, err
}

func (n *Node) listDirectory(ctx context.Context, on, uri string) (files []client.File, _ error) {
	t, err := n.resolve(ctx, on, uri, reading)
	if err != nil {
		return nil, err
	}
	if t.dir != nil {
		return n.listIndexed(t), nil
	}
	name := t.name
	err = n.read(ctx, on, name, func(place cas.Place, src cas.Source) error {
		if !place.Dir {
			files = []client.File{describePlace(place, name, nil)}
			return nil
		}
		entries, err := cas.Entries(ctx, src, place.CID)
		if err != nil {
			return err
		}
		_, local := src.(*cas.Reader)
		files = make([]client.File, len(entries))
		g, ctx := errgroup.WithContext(ctx)
		g.SetLimit(inspectAtOnce)
		for i, entry := range entries {
			g.Go(func() error {
				info, err := cas.Inspect(ctx, src, entry.CID)
				files[i] = describePlace(cas.Place{CID: entry.CID, Dir: info.Dir, Length: info.Size}, cas.Name{Label: entry.Name}, nil)
				files[i].Local = local
				return err
			})
		}
		return g.Wait()
	})
	return files, err
}

// inspectAtOnce is how many entries of a directory are looked at together.
const inspectAtOnce = 32
