package node

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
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
	var pending entries
	if _, absent := n.store.Locate(name, cas.AnyChannel); absent != nil {
		all, err := lookUpOn(channels, name)
		if err != nil {
			return client.File{}, err
		}
		// Until a holder has checked them, only the account's own claims come before a peer's answer.
		if known := slices.Concat(all.checked(), all.writable(n.account)); len(known) > 0 {
			return all.describe(known[0], name), nil
		}
		pending = all
	}
	var place cas.Place
	local := false
	err = n.lookUp(on, name, func(p cas.Place) error {
		place, local = p, true
		return nil
	}, func(c *channel) (err error) {
		place, err = c.peering.Stat(ctx, name)
		return err
	})
	if kind := fault.Of(err); len(pending) > 0 && (kind == fault.NotFound || kind == fault.Unavailable) {
		return pending.describe(pending[0], name), nil
	} else if err != nil {
		return client.File{}, err
	}
	all, err := lookUpOn(channels, cas.Name{CID: place.Root.CID})
	file := describePlace(place, name)
	if held, absent := n.store.Stat(place.Root.CID); local && absent == nil && isWhole(place) {
		file = n.describeHeld(held)
	}
	file.Local = local
	return all.annotate(file), err
}

func lookUpOn(channels []*channel, name cas.Name) (entries, error) {
	k, err := openCatalog(channels...)
	if err != nil {
		return nil, err
	}
	return k.find(name)
}

// describe gives what the ledgers say of one entry's object.
func (all entries) describe(of entry, name cas.Name) client.File {
	same := all.where(func(e entry) bool { return e.Object == of.Object })
	return same.annotate(describeObject(of.Object, cmp.Or(name.Label, of.Label), nil))
}

func isWhole(p cas.Place) bool { return !p.Page && p.CID == p.Root.CID }

// describePlace gives what is known of a place. Of part of an object, that is
// its size and the name that led to it.
func describePlace(p cas.Place, name cas.Name) client.File {
	label := name.Label
	if len(name.Path) > 0 {
		label = name.Path[len(name.Path)-1]
	}
	if isWhole(p) {
		return describeObject(p.Root, label, nil)
	}
	part := cas.Object{Dir: p.Dir, Size: p.Length, SHA1: name.SHA1}
	if !p.Page {
		part.CID = p.CID
	}
	file := describeObject(part, label, nil)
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

func (n *Node) describeHeld(held cas.Held) client.File {
	return n.withCopy(describeObject(held.Object, labelOf(held), nil), held)
}

// withCopy adds to file what the store says of this node's copy.
func (n *Node) withCopy(file client.File, held cas.Held) client.File {
	if file.Local, file.Shared = true, held.Linked; held.Damaged {
		file.Damaged = withNodes(file.Damaged, n.id)
	}
	return file
}

// List returns what the store holds and what lies in the bags that the account
// can write to, or with a URI, the entries of that directory.
func (n *Node) List(ctx context.Context, on, uri string) ([]client.File, error) {
	if uri != "" {
		return n.listDirectory(ctx, on, uri)
	}
	channels, err := n.matching(on)
	if err != nil {
		return nil, err
	}
	k, err := openCatalog(channels...)
	if err != nil {
		return nil, err
	}
	files, listed := []client.File{}, map[cid.Cid]bool{}
	add := func(id cid.Cid, file client.File) error {
		all, err := k.find(cas.Name{CID: id})
		files, listed[id] = append(files, all.annotate(file)), true
		return errors.Join(err, ctx.Err())
	}
	for held, err := range n.store.List() {
		if err == nil && (on == "" || slices.ContainsFunc(held.Holds, func(h cas.Hold) bool { return heldOn(channels, h) })) {
			err = add(held.CID, n.describeHeld(held))
		}
		if err != nil {
			return nil, err
		}
	}
	for _, s := range k {
		bags, err := n.filledBags(s.view)
		if err != nil {
			return nil, err
		}
		for _, bag := range bags {
			for c, err := range s.view.Commitments(bag, 0) {
				if err == nil && !listed[c.Object.CID] {
					err = add(c.Object.CID, describeObject(c.Object, c.Label, nil))
				}
				if err != nil {
					return nil, err
				}
			}
		}
	}
	return sortedByName(files), nil
}

// filledBags returns the bags that the account can write to, and that have objects.
func (n *Node) filledBags(view bond.View) (bags []bond.BagID, _ error) {
	for b, err := range view.Bags(0) {
		if err != nil {
			return nil, err
		}
		if b.Writable(n.account) && b.Used.Objects > 0 && !b.Deleting {
			bags = append(bags, b.ID)
		}
	}
	return bags, nil
}

// ListBag returns the objects in a bag, with the holders that have accepted
// them for that bag.
func (n *Node) ListBag(ctx context.Context, on, name string) ([]client.File, error) {
	c, bag, err := n.findBag(on, name)
	if err != nil {
		return nil, err
	}
	k, err := openCatalog(c)
	if err != nil {
		return nil, err
	}
	files := []client.File{}
	for commitment, err := range k[0].view.Commitments(bag.ID, 0) {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		e, err := k[0].entry(commitment)
		if err != nil {
			return nil, err
		}
		file := entries{e}.describe(e, cas.Name{})
		if held, absent := n.store.Stat(e.Object.CID); absent == nil {
			file = n.withCopy(file, held)
		}
		files = append(files, file)
	}
	return sortedByName(files), nil
}

func sortedByName(files []client.File) []client.File {
	slices.SortFunc(files, func(a, b client.File) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.CID, b.CID)) })
	return files
}

func heldOn(channels []*channel, h cas.Hold) bool {
	return slices.ContainsFunc(channels, func(c *channel) bool { return c.id == h.Channel })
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
		_, local := src.(*cas.Reader)
		if place.Dir && place.Root.Graph {
			info, err := cas.Inspect(ctx, src, place.CID)
			if err != nil {
				return err
			}
			place.Dir = info.Dir && !info.Foreign
		}
		if !place.Dir {
			files = []client.File{describePlace(place, name)}
			files[0].Local = local
			return nil
		}
		entries, err := cas.Entries(ctx, src, place.CID)
		if err != nil {
			return err
		}
		files = make([]client.File, len(entries))
		g, ctx := errgroup.WithContext(ctx)
		g.SetLimit(inspectAtOnce)
		for i, entry := range entries {
			g.Go(func() error {
				info, err := cas.Inspect(ctx, src, entry.CID)
				files[i] = describePlace(cas.Place{CID: entry.CID, Dir: info.Dir && !info.Foreign, Length: info.Size}, cas.Name{Label: entry.Name})
				if files[i].Local = local; isListed(err) {
					return nil // its name is the folder's to tell, but not its size
				}
				return err
			})
		}
		return g.Wait()
	})
	return files, err
}

// inspectAtOnce is how many entries of a directory are looked at together.
const inspectAtOnce = 32
