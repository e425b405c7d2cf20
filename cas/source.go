package cas

import (
	"context"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// nodeGuess is the size assumed for a block that holds links. A full node of a file has 50 KiB.
const nodeGuess = 64 << 10

// Links returns the block's children, in order. The error is fault.Invalid for
// a block that is malformed, or of a codec whose links cannot be followed.
func (b Block) Links() ([]Want, error) {
	s, err := b.shape()
	return s.links, err
}

func firstWant(id cid.Cid) Want {
	if id.Type() == cid.Raw {
		return Want{CID: id, Size: unixfs.LeafSize}
	}
	return Want{CID: id, Size: nodeGuess}
}

// linkWant asks for a block of which its parent declares no size.
func linkWant(parent, id cid.Cid) Want {
	return Want{CID: id, Parent: parent, Size: firstWant(id).Size}
}

func childWant(parent cid.Cid, n *unixfs.Node, l unixfs.Link) Want {
	size := l.DAGSize
	switch {
	case n.Kind == unixfs.File && l.Size <= MaxBlockSize:
		size = l.Size
	case l.CID.Type() != cid.Raw:
		size = min(size, nodeGuess)
	}
	return Want{CID: l.CID, Parent: parent, Size: int(min(max(size, 1), MaxBlockSize))}
}

// promise waits for a block that was asked for. It is called at most once.
type promise func() (Block, error)

// asker starts getting a block.
type asker func(Want) promise

// sourceError is a failure to get a block, as against a flaw in the DAG.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

// askerOf asks src, until ctx ends, for all but the blocks that their CID contains.
func askerOf(ctx context.Context, src Source) asker {
	if r, ok := src.(*Reader); ok {
		return lazily(ctx, r.Block)
	}
	return func(w Want) promise {
		if b, ok := Inline(w.CID); ok {
			return kept(b)
		}
		if near, ok := src.(NearSource); ok {
			near.Prefetch(w)
			return func() (Block, error) { return near.Load(ctx, w) }
		}
		answer := src.Ask(w)
		return func() (Block, error) {
			select {
			case <-ctx.Done():
				return Block{}, ctx.Err()
			case a := <-answer:
				if a.Err != nil {
					return Block{}, sourceError{a.Err}
				}
				if a.Block.id != w.CID {
					return Block{}, sourceError{fault.Other.Errorf("asked for block %s and got %s", w.CID, a.Block.id)}
				}
				return a.Block, ctx.Err()
			}
		}
	}
}

// Inline returns the block that an identity CID contains.
func Inline(id cid.Cid) (Block, bool) {
	if id.Prefix().MhType != multihash.IDENTITY {
		return Block{}, false
	}
	hash, err := multihash.Decode(id.Hash())
	if err != nil {
		return Block{}, false
	}
	return Block{id, hash.Digest}, true
}

// lazily reads local blocks only when they are due: reading ahead would push
// them out of the processor's cache and gain nothing.
func lazily(ctx context.Context, read func(cid.Cid) (Block, error)) asker {
	return func(w Want) promise {
		return func() (Block, error) {
			if err := ctx.Err(); err != nil {
				return Block{}, err
			}
			return read(w.CID)
		}
	}
}

func kept(b Block) promise { return func() (Block, error) { return b, nil } }

// loaded is a block with its meaning.
type loaded struct {
	Block
	*unixfs.Node
}

func (p promise) load() (loaded, error) {
	b, err := p()
	if err != nil {
		return loaded{}, err
	}
	n, err := unixfs.Decode(b.id, b.data)
	return loaded{b, n}, err
}

// first loads the block at which a walk begins.
func (ask asker) first(id cid.Cid) (loaded, error) { return ask.root(id).load() }

func (ask asker) root(id cid.Cid) promise {
	if !id.Defined() {
		return func() (Block, error) { return Block{}, fault.Invalid.Errorf("no CID was given") }
	}
	return ask(firstWant(id))
}

// Load waits for one block of src.
func Load(ctx context.Context, src Source, id cid.Cid) (Block, error) {
	return askerOf(ctx, src).root(id)()
}
