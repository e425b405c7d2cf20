package cas

import (
	"bytes"
	"cmp"
	"context"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// IsLeaf reports whether o is a file of one block, named as Put would name it.
func (o Object) IsLeaf() bool {
	return !o.Dir && o.Size == o.DAGSize && o.Size <= unixfs.LeafSize && o.CID.Defined() && o.CID.Prefix() == leafPrefix()
}

func leafPrefix() cid.Prefix { return unixfs.Leaf([32]byte{}, 0).CID.Prefix() }

// PutLeaf is Fetch for a file whose one block is at hand. It leaves nothing to resume.
func (s *Store) PutLeaf(ctx context.Context, b Block, o FetchOptions) (Object, error) {
	size := int64(len(b.data))
	if !(Object{CID: b.id, Size: size, DAGSize: size}).IsLeaf() {
		return Object{}, fault.Invalid.Errorf("block %s is not a whole file", b.id)
	}
	if err := cmp.Or(o.within(size, size), o.checkCID(b.id)); err != nil {
		return Object{}, err
	}
	return s.put(ctx, PutOptions{Hold: o.Hold, Progress: o.Progress}, "", func(p *putter) (Object, error) {
		object, err := p.putStream(ctx, bytes.NewReader(b.data), item{Top: true, Stored: true})
		if err != nil {
			return Object{}, err
		}
		return object, cmp.Or(o.checkFile(item{SHA1: object.SHA1}, object.Manifest), o.accept(object))
	})
}
