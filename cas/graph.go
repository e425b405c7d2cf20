package cas

import (
	"context"
	"slices"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/dag"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// A graph is an object with a block that is not valid UnixFS, or a lone symbolic
// link. Its blocks all lie in its pack, and it has no items and no aliases.

// maxBlocks bounds the distinct blocks of a graph or CAR file. Some 50 bytes of
// memory go to each.
const maxBlocks = 1 << 25

// shape is a block as a part of any DAG.
type shape struct {
	node  *unixfs.Node // nil unless the block is valid UnixFS
	links []Want
}

func (b Block) shape() (s shape, _ error) {
	if n, err := unixfs.Decode(b.id, b.data); err == nil {
		s.node, s.links = n, make([]Want, len(n.Links))
		for i, l := range n.Links {
			s.links[i] = childWant(b.id, n, l)
		}
		return s, nil
	}
	ids, err := dag.Links(b.id, b.data)
	if err != nil {
		return s, err
	}
	s.links = make([]Want, len(ids))
	for i, id := range ids {
		s.links[i] = linkWant(b.id, id)
	}
	return s, nil
}

// makesGraph reports whether a DAG with this block, at its root or not, is a graph.
func (s shape) makesGraph(root bool) bool {
	return s.node == nil || root && s.node.Kind == unixfs.Symlink
}

// walk visits each distinct block under root once, depth first and parents
// before children. A visit returns the block's links.
func walk(ctx context.Context, root cid.Cid, visit func(Want) ([]Want, error)) error {
	seen := map[shortID]bool{shorten(root): true}
	for stack := []Want{firstWant(root)}; len(stack) > 0; {
		if err := ctx.Err(); err != nil {
			return err
		}
		last := len(stack) - 1
		links, err := visit(stack[last])
		if err != nil {
			return err
		}
		stack = stack[:last]
		for _, l := range links {
			if key := shorten(l.CID); !seen[key] {
				seen[key], stack = true, append(stack, l)
			}
		}
		slices.Reverse(stack[last:])
	}
	return nil
}

// walkBlocks is walk with each block read. It is released after its visit.
func walkBlocks(ctx context.Context, read func(cid.Cid) (Block, error), root cid.Cid, visit func(Block) error) error {
	return walk(ctx, root, func(w Want) ([]Want, error) {
		b, err := read(w.CID)
		if err != nil {
			return nil, err
		}
		defer b.Release()
		if err := visit(b); err != nil {
			return nil, err
		}
		return b.Links()
	})
}

// graphItem stands in for the record that a block of a graph does not have.
func (v view) graphItem(id cid.Cid) (item, error) {
	if id == v.root.Object.CID {
		return item{Dir: true}, nil
	}
	b, err := v.block(id)
	if err != nil {
		return item{}, err
	}
	defer b.Release()
	info, err := b.Info()
	return item{Dir: info.Dir, Symlink: info.Symlink, Size: info.Size}, err
}

// unpackable refuses to make files of a whole graph.
func (p Place) unpackable() error {
	if p.Root.Graph && p.CID == p.Root.CID {
		return fault.Invalid.Errorf("%s is a DAG that cannot be written as files and folders\nuse `surety get --car`, or name a file in it", p.CID)
	}
	return nil
}

// advise adds a way out to the failure to make files of a part of a graph.
func (p Place) advise(err error) error {
	if p.Root.Graph && fault.Of(err) == fault.Invalid {
		return fault.Invalid.Errorf("%w\nuse `surety get --car`, which writes any DAG", err)
	}
	return err
}

// lacks reports whether id is set, and is not known as a block of the object.
func (v view) lacks(id cid.Cid) bool {
	if !id.Defined() {
		return false
	}
	_, err := v.location(id)
	return err != nil
}
