package cas

import (
	"context"
	"crypto/sha1"
	"io"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/unixfs"
)

// Describe returns the object that PutStream would make of r, and stores nothing.
func Describe(ctx context.Context, r io.Reader, progress Progress) (Object, error) {
	h, err := hashStream(ctx, r, &meter{report: progress, total: -1})
	if err != nil {
		return Object{}, err
	}
	root, err := unixfs.BuildFile(h.leaves, func(cid.Cid, []byte) error { return nil })
	o := Object{CID: root.CID, SHA1: h.SHA1, Size: h.Size, DAGSize: root.DAGSize}
	if len(h.Pages) > 0 {
		o.Manifest = sha1.Sum(h.manifest())
	}
	return o, err
}
