package play

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/cluster"
)

// write appends until that is acknowledged, and returns the feed's length then.
// It gives up at a fork.
func (a *act) write(ctx context.Context, n *cluster.Node, f *feed) (length int, last error) {
	err := insist(ctx, func() error {
		op, err := a.append(ctx, n, f)
		if length, last = op.Next, err; errors.Is(err, client.ErrCorrupt) {
			return nil
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	return length, last
}

// rollback puts back a copy of the home that is For old. If the node writes a
// feed, the copy lacks at least one entry, and the node then appends again.
func (a *act) rollback(ctx context.Context) (string, error) {
	var image string
	if err := a.seize(func() (err error) { image, err = a.node.Image(); return err }); err != nil {
		return "", err
	}
	defer os.RemoveAll(image)
	stream.Sleep(ctx, a.For)
	f, effect := a.feedOf(a.node), fmt.Sprintf("%s was restored from an old copy of its home", a.name())
	if f != nil {
		f.mayFork.Store(true)
		if _, err := a.write(ctx, a.node, f); err != nil {
			return "", err
		}
	}
	if err := a.outage(ctx, a.node.Stop, func() error { return a.node.Revert(image) }); err != nil || f == nil {
		return effect, err
	}
	length, err := a.write(ctx, a.node, f)
	if errors.Is(err, client.ErrCorrupt) {
		return effect + ", and was shown a fork in its feed", nil
	}
	return fmt.Sprintf("%s, and went on with entry %d of its feed", effect, length-1), err
}

// fork has a writer's phrase restored on a second machine, which signs another
// first entry before it comes back to the channel.
func (a *act) fork(ctx context.Context) (string, error) {
	f := &feed{name: "the feed of " + a.name()}
	f.mayFork.Store(true)
	if err := insist(ctx, func() error { return f.create(ctx, a.node) }); err != nil {
		return "", err
	}
	a.locked(func() { a.feeds = append(a.feeds, f) })
	if _, err := a.write(ctx, a.node, f); err != nil {
		return "", err
	}
	twin, err := a.cluster.Restore(ctx, a.node.Name+".restored", a.node.Keys.Phrase)
	if err != nil {
		return "", err
	}
	if _, err := ask(ctx, twin, func(ctx context.Context, c *client.Client) (client.FeedAppend, error) {
		if _, err := c.CreateFeed(ctx, "sim", client.FeedWriteOptions{}); err != nil {
			return client.FeedAppend{}, err
		}
		return c.AppendFeed(ctx, f.uri, []json.RawMessage{[]byte(`"rival"`)}, client.FeedWriteOptions{})
	}); err != nil {
		return "", err
	}
	r := a.roleOf(a.node)
	if err := a.seize(func() error { a.locked(func() { r.gone = true }); return a.node.Stop() }); err != nil {
		return "", err
	}
	if _, err := ask(ctx, twin, func(ctx context.Context, c *client.Client) ([]client.Channel, error) {
		return c.Recover(ctx, a.owner.Address+"/p2p/"+a.owner.ID.String())
	}); err != nil {
		return "", err
	}
	switch _, err := a.write(ctx, twin, f); {
	case err == nil:
		return "", breach(fmt.Sprintf("%s signed two first entries, and no one noticed", a.name()))
	case !errors.Is(err, client.ErrCorrupt):
		return "", err
	}
	return fmt.Sprintf("%s signed two first entries on two machines; the second was refused, and shown both", a.name()), nil
}
