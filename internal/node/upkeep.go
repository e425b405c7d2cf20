package node

import (
	"context"
	"errors"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

// Verify rehashes everything in the store, or the object that holds uri.
func (n *Node) Verify(ctx context.Context, uri string, observe Observer) (client.Verification, error) {
	result := client.Verification{Damaged: []client.Damage{}}
	objects, err := n.toVerify(ctx, uri)
	if err != nil {
		return result, err
	}
	var total int64
	for _, held := range objects {
		total += held.Size
	}
	progress := observe.phase("verifying")
	for _, held := range objects {
		before := result.Bytes
		switch err := n.store.Check(ctx, held.CID, func(done, _ int64) { progress(before+done, total) }); {
		case errors.Is(err, fault.Corrupt):
			result.Damaged = append(result.Damaged, client.Damage{URI: held.URI(labelOf(held)), Problem: err.Error()})
			for _, c := range n.all() {
				if c.peering != nil {
					c.peering.Mend(held.CID)
				}
			}
		case errors.Is(err, fault.NotFound): // removed meanwhile
			continue
		case err != nil:
			return result, err
		}
		result.Checked++
		result.Bytes += held.Size
	}
	return result, nil
}

func (n *Node) toVerify(ctx context.Context, uri string) (objects []cas.Held, _ error) {
	if uri == "" {
		for held, err := range n.store.List() {
			if err != nil {
				return nil, err
			}
			objects = append(objects, held)
		}
		return objects, nil
	}
	t, err := n.resolve(ctx, "", uri, storeOnly)
	if err != nil {
		return nil, err
	}
	if t.dir != nil {
		return n.storedOf(t)
	}
	place, err := n.locateEvenChanged(t.name)
	if err != nil {
		return nil, err
	}
	held, err := n.store.Stat(place.Root.CID)
	return []cas.Held{held}, err
}

// Collect frees the space of unfinished downloads and laid-out copies.
func (n *Node) Collect(ctx context.Context) (client.Collection, error) {
	freed, err := n.store.Collect(ctx)
	return client.Collection{Freed: freed}, err
}
