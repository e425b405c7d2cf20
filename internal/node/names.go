package node

import (
	"bytes"
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"io"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/uri"
)

// reach is how far a command may go for what it needs to resolve a URI.
type reach int

const (
	storeOnly reach = iota
	reading         // from the channel
	keeping         // from the channel into the store, so that it resolves offline from then on
)

// target is what a URI stands for: a name, or else a directory of a sha1dir:// index.
type target struct {
	name cas.Name
	dir  *uri.Dir
	uri  uri.URI
}

// parseName turns what a user typed into a name in the store or on a channel.
func (n *Node) parseName(ctx context.Context, on, typed string) (cas.Name, error) {
	t, err := n.resolve(ctx, on, typed, reading)
	if t.dir != nil {
		err = fault.Invalid.Errorf("%s is a directory\nlist it with `surety ls`, or fetch it with `surety get URI -o PATH`", t.uri)
	}
	return t.name, err
}

// localName is parseName for a removal, which fetches nothing.
func (n *Node) localName(ctx context.Context, typed string) (cas.Name, error) {
	t, err := n.resolve(ctx, "", typed, storeOnly)
	if t.dir != nil {
		err = fault.Invalid.Errorf("%s is a directory whose files are stored one by one\nremove each, as `surety ls` lists them, or only its index: %s", t.uri, t.uri.Name)
	}
	return t.name, err
}

func (n *Node) resolve(ctx context.Context, on, typed string, how reach) (target, error) {
	u, err := uri.Parse(typed)
	if err != nil {
		return target{}, err
	}
	t := target{name: u.Name, uri: u}
	if u.ChunkOf != nil && how != storeOnly {
		return t, n.findChunk(ctx, on, u)
	}
	if !u.Indexed {
		return t, nil
	}
	top, err := n.readIndex(ctx, on, u.Name, how)
	if err != nil {
		return target{}, fmt.Errorf("the index of sha1dir://%s: %w", u.Name.SHA1, err)
	}
	entry, err := top.Find(u.Path)
	if t.dir = entry.Dir; err == nil && t.dir == nil {
		t.name, err = entry.Name()
	}
	return t, err
}

func (n *Node) readIndex(ctx context.Context, on string, name cas.Name, how reach) (*uri.Dir, error) {
	var data bytes.Buffer
	load := func(place cas.Place, src cas.Source) error {
		if place.Length > uri.MaxIndex {
			return fault.Invalid.Errorf("it has %d bytes, over the limit of %d for an index", place.Length, uri.MaxIndex)
		}
		data.Reset()
		return cas.Read(ctx, src, place.CID, place.Offset, place.Offset+place.Length, &data)
	}
	var err error
	switch how {
	case storeOnly:
		var place cas.Place
		if place, err = n.store.Locate(name, cas.AnyChannel); err == nil {
			err = n.readStored(place, load)
		}
	case reading:
		err = n.read(ctx, on, name, load)
	case keeping:
		err = n.obtain(ctx, on, name, nil, nil, func(place cas.Place) error { return n.readStored(place, load) })
	}
	if err != nil {
		return nil, err
	}
	return uri.ParseIndex(data.Bytes())
}

// findChunk sees to it that a chunk can be found by its own hash. Pages can.
// Any other range is cut from its file, and kept on this machine.
func (n *Node) findChunk(ctx context.Context, on string, u uri.URI) error {
	if _, err := n.store.Locate(u.Name, cas.AnyChannel); err == nil {
		return nil
	}
	chunk, file := u.ChunkOf, cas.Name{SHA1: u.ChunkOf.File}
	if _, absent := n.store.Locate(file, cas.AnyChannel); absent != nil {
		err := n.lookUp(on, u.Name, func(cas.Place) error { return nil }, func(c *channel) error {
			_, err := c.peering.Stat(ctx, u.Name)
			return err
		})
		if err == nil {
			return nil
		}
	}
	mismatch := errors.New("mismatch") // of no kind, so that the file is not taken for damaged
	err := n.read(ctx, on, file, func(place cas.Place, src cas.Source) error {
		if chunk.End > place.Length {
			return fault.Invalid.Errorf("the chunk ends at %d, past the file's %d bytes", chunk.End, place.Length)
		}
		r, w := io.Pipe()
		read := make(chan struct{})
		go func() {
			defer close(read)
			sum := sha1.New()
			err := cas.Read(ctx, src, place.CID, place.Offset+chunk.Start, place.Offset+chunk.End, io.MultiWriter(w, sum))
			if err == nil && cas.SHA1(sum.Sum(nil)) != u.Name.SHA1 {
				err = mismatch
			}
			w.CloseWithError(err)
		}()
		_, err := n.store.PutStream(ctx, r, cas.PutOptions{Hold: cas.Hold{Reason: cas.Own, Label: u.Name.Label}})
		_ = r.Close()
		<-read
		return err
	})
	switch {
	case errors.Is(err, mismatch):
		return fault.Corrupt.Errorf("bytes %d to %d of %s do not have the SHA-1 %s\ncheck that the URI was copied whole", chunk.Start, chunk.End, file, u.Name.SHA1)
	case err != nil:
		return fmt.Errorf("the file that %s is a chunk of: %w", u.Name, err)
	}
	return nil
}
