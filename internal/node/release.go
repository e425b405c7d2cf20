package node

import (
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
)

// DeleteBag deletes a bag, and drops this node's own copies of what only that
// bag had. It returns the bag as it was.
func (n *Node) DeleteBag(ctx context.Context, on, name string, force bool, observe Observer) (client.Bag, error) {
	c, bag, err := n.findBag(on, name)
	if err != nil {
		return client.Bag{}, err
	}
	own := cas.Hold{Channel: c.id, Reason: cas.Own}
	var copies []cid.Cid
	for commitment, err := range c.ledger.View().Commitments(bag.ID, 0) {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return client.Bag{}, err
		}
		if _, err := n.store.Stat(commitment.Object.CID); err == nil {
			copies = append(copies, commitment.Object.CID)
		}
	}
	if err := c.ledger.Submit(ctx, n.keys.Account, bond.DeleteBag{Bag: bag.ID, Force: force}); err != nil {
		return client.Bag{}, err
	}
	// The bag has lost its name, so no second try could find these again.
	if copies, err = n.inNoBag(c, copies); err == nil {
		err = n.free(context.WithoutCancel(ctx), copies, own, observe)
	}
	if err != nil {
		return client.Bag{}, err
	}
	return describeBag(bag), c.awaitChore(ctx, bag, bag.Used.Objects, "deleting", observe)
}

// inNoBag returns those of ids that lie in no bag that the account can write to.
func (n *Node) inNoBag(c *channel, ids []cid.Cid) (free []cid.Cid, _ error) {
	k, err := openCatalog(c)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		all, err := k.find(cas.Name{CID: id})
		if err != nil {
			return nil, err
		}
		if len(all.writable(n.account)) == 0 {
			free = append(free, id)
		}
	}
	return free, nil
}

// freeAtOnce is how many copies are released together. Other writes wait for their sync.
const freeAtOnce = 128

// free is releaseAll with progress.
func (n *Node) free(ctx context.Context, ids []cid.Cid, h cas.Hold, observe Observer) error {
	var done int64
	for some := range slices.Chunk(ids, freeAtOnce) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := n.releaseAll(some, h); err != nil {
			return err
		}
		done += int64(len(some))
		observe.count("freeing", done, int64(len(ids)))
	}
	return nil
}

func (n *Node) releaseAll(ids []cid.Cid, h cas.Hold) error {
	for _, c := range n.all() {
		if c.id == h.Channel && c.peering != nil {
			return c.peering.ReleaseAll(ids, h.Reason)
		}
	}
	return n.store.ReleaseAll(ids, h)
}
