package node

import (
	"context"
	"crypto/ed25519"
	"errors"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// kachery keeps a file first, and tells a channel later: these are the two steps.

// PublicKey returns the key that the node's peer ID is made from.
func (n *Node) PublicKey() ed25519.PublicKey {
	return ed25519.PublicKey(n.keys.Node[ed25519.SeedSize:])
}

// ChannelID returns the ID of the one channel that the user means, or "" if
// none was named and the node is in none.
func (n *Node) ChannelID(on string) (string, error) {
	if on == "" && len(n.all()) == 0 {
		return "", nil
	}
	c, err := n.channel(on)
	if err != nil {
		return "", err
	}
	return c.id, nil
}

// Kept is a file on this machine.
type Kept struct {
	cas.Object
	Path string // in the store, or outside it for a file that is only linked
}

// Keep stores a stream, or links the file at a path, for this machine alone.
// The file's manifest, if it has one, is laid out in the store too.
func (n *Node) Keep(ctx context.Context, in Input, label string) (Kept, error) {
	var object cas.Object
	var err error
	if in.Stream != nil {
		object, err = n.store.PutStream(ctx, in.Stream, cas.PutOptions{Hold: cas.Hold{Reason: cas.Own, Label: label}})
	} else {
		object, err = n.store.Put(ctx, in.Path, cas.PutOptions{Hold: cas.Hold{Reason: cas.Shared, Label: label}})
	}
	if err != nil {
		return Kept{}, err
	}
	if first, err := n.store.Locate(cas.Name{SHA1: object.SHA1}, cas.AnyChannel); err == nil && isWhole(first) && first.CID != object.CID {
		return Kept{}, fault.Corrupt.Errorf("another file has the SHA-1 %s, and keeps that name\nthis one is stored as ipfs://%s", object.SHA1, object.CID)
	}
	if !object.Manifest.IsZero() {
		place, err := n.store.Locate(cas.Name{SHA1: object.Manifest}, cas.AnyChannel)
		if err == nil {
			_, err = n.store.Path(ctx, place)
		}
		if err != nil {
			return Kept{}, err
		}
	}
	held, err := n.store.Stat(object.CID)
	if err != nil || held.Linked != "" {
		return Kept{object, held.Linked}, err
	}
	path, err := n.store.Path(ctx, cas.Place{Root: object, CID: object.CID, Length: object.Size})
	return Kept{object, path}, err
}

// Publish puts a kept file on a channel, or shares it there if it is only
// linked. It does nothing if the file has been removed since.
func (n *Node) Publish(ctx context.Context, on string, id cid.Cid, progress func()) error {
	held, err := n.store.Stat(id)
	if errors.Is(err, fault.NotFound) {
		return nil
	} else if err != nil {
		return err
	}
	var hold cas.Hold
	for _, h := range held.Holds {
		if h.Channel == "" && hold.Reason != cas.Own {
			hold = h
		}
	}
	if hold == (cas.Hold{}) {
		return nil
	}
	c, err := n.member(on)
	if err != nil {
		return err
	}
	hold.Channel = c.id
	if err := n.store.AddHold(id, hold); err != nil {
		return err
	}
	if hold.Reason == cas.Own {
		_, err := c.peering.Upload(ctx, bond.Commit{Items: []bond.Item{{Object: held.Object, Label: hold.Label}}}, func(int, int64, int64) { progress() })
		return err
	}
	posted, err := c.peering.Share(ctx, held.Object)
	if posted > 0 {
		n.log.Info("posted a bond to share a linked file", "bond", posted, "path", held.Linked)
	}
	if errors.Is(err, fault.Refused) {
		err = errors.Join(err, c.peering.Release(id, cas.Shared))
	}
	return err
}
