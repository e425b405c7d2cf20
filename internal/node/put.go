package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// maxName is the longest name in a URI, in bytes: that of a file name.
const maxName = 255

// Input is what to put: a path on this machine, or else a stream.
type Input struct {
	Path   string
	Stream io.Reader
}

// Put stores the input and, unless local, uploads it to the channel.
func (n *Node) Put(ctx context.Context, on string, in Input, o client.PutOptions, observe Observer) (client.File, error) {
	hold := cas.Hold{Reason: cas.Own, Label: o.Name}
	if o.Local {
		return n.ingest(ctx, in, hold, observe, func(cas.Object, string) ([]peer.ID, error) { return nil, nil })
	}
	c, err := n.member(on)
	if err != nil {
		return client.File{}, fmt.Errorf("%w; or keep the file on this machine with --local", err)
	}
	hold.Channel = c.id
	return n.ingest(ctx, in, hold, observe, func(object cas.Object, label string) ([]peer.ID, error) {
		all, err := c.peering.Upload(ctx, 0, []bond.Item{{Object: object, Label: label}}, func(nth int, done, total int64) {
			observe(client.Event{Phase: fmt.Sprintf("copy %d", nth), Done: done, Total: total})
		})
		if err != nil {
			return nil, err
		}
		holders := all[0]
		if view, id, _ := n.bagOn(c); len(holders) == 1 {
			if bag, _ := view.Bag(id); len(bag.Holders) > 1 {
				observe.notice("warning: only one holder has it, for no other could be reached; they copy it when they are back")
			} else {
				observe.notice("warning: only one holder has it, for the channel has one provider, or replicas is 1")
			}
		}
		return holders, err
	})
}

// Share serves a file or tree from where it lies, under a bond.
func (n *Node) Share(ctx context.Context, on, path string, observe Observer) (client.File, error) {
	c, err := n.member(on)
	if err != nil {
		return client.File{}, err
	}
	hold := cas.Hold{Channel: c.id, Reason: cas.Shared}
	return n.ingest(ctx, Input{Path: path}, hold, observe, func(object cas.Object, _ string) ([]peer.ID, error) {
		posted, err := c.peering.Share(ctx, object)
		if posted > 0 {
			observe.notice("posted a bond of %d from this account's credit; it burns if this node serves bad bytes", posted)
		}
		if errors.Is(err, fault.Refused) {
			err = errors.Join(err, c.peering.Release(object.CID, cas.Shared))
		}
		return nil, err
	})
}

// ingest puts the input in the store under hold, and then publishes it.
func (n *Node) ingest(ctx context.Context, in Input, hold cas.Hold, observe Observer, publish func(cas.Object, string) ([]peer.ID, error)) (client.File, error) {
	if len(hold.Label) > maxName {
		return client.File{}, fault.Invalid.Errorf("the name has %d bytes, over the limit of %d", len(hold.Label), maxName)
	}
	options := cas.PutOptions{
		Hold:     hold,
		Progress: observe.phase("hashing"),
		Skipped:  func(path, kind string) { observe.notice("skipped %q: %s", path, kind) },
	}
	var object cas.Object
	var err error
	switch {
	case in.Stream != nil:
		options.Hold.Label = cmp.Or(hold.Label, "file")
		object, err = n.store.PutStream(ctx, in.Stream, options)
	case filepath.IsAbs(in.Path):
		options.Hold.Label = cmp.Or(hold.Label, filepath.Base(in.Path))
		object, err = n.store.Put(ctx, in.Path, options)
	default:
		err = fault.Invalid.Errorf("the path %q is not absolute", in.Path)
	}
	if err != nil {
		return client.File{}, err
	}
	holders, err := publish(object, options.Hold.Label)
	if err != nil {
		return client.File{}, err
	}
	file := describeObject(object, options.Hold.Label, holders)
	if file.Local = true; hold.Reason == cas.Shared {
		file.Shared = in.Path
	}
	return file, nil
}

func describeObject(o cas.Object, label string, holders []peer.ID) client.File {
	file := client.File{URI: o.URI(label), Size: o.Size, Name: label, Dir: o.Dir, Holders: []string{}}
	if !utf8.ValidString(label) {
		file.Name = text.Safe(label) // JSON would lose its bytes
	}
	if o.CID.Defined() {
		file.CID = o.CID.String()
	}
	if !o.SHA1.IsZero() {
		file.SHA1 = o.SHA1.String()
	}
	for _, p := range holders {
		file.Holders = append(file.Holders, p.String())
	}
	slices.Sort(file.Holders)
	file.Holders = slices.Compact(file.Holders)
	return file
}
