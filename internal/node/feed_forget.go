package node

import (
	"context"
	"fmt"
	"strings"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
)

// ForgetFeed moves the entries that conflict with the holders' to files, and
// keeps all else. If there are none, it drops this machine's copy of the feed
// and its key, unless that would lose something. With force it drops those in
// any case. What the node holds as a provider stays.
func (n *Node) ForgetFeed(ctx context.Context, id feeds.ID, force bool) (client.FeedForget, error) {
	result := client.FeedForget{URI: id.URI(), ID: id.String()}
	var err error
	if !force {
		result.Conflicts, err = n.rejoinFeed(ctx, id)
	}
	if err == nil && len(result.Conflicts) == 0 {
		err = n.dropFeed(id)
	}
	if err != nil {
		return result, err
	}
	result.KeptKey = n.FeedWritable(id)
	signed, unsigned, err := n.feedStore().Counts(id)
	result.KeptEntries = signed + unsigned
	return result, err
}

// rejoinFeed drops the conflicting entries. If there are none, it fails unless
// the holders have all that only this machine could supply.
func (n *Node) rejoinFeed(ctx context.Context, id feeds.ID) (conflicts []client.FeedConflict, _ error) {
	unsent, unsigned, err := n.feedStore().Counts(id)
	if err != nil {
		return nil, err
	}
	writes, keyKept, advice := n.FeedWritable(id), false, "an append sends them to the channel"
	for _, c := range n.all() {
		if !c.knowsFeed(id) {
			continue
		} else if err := n.online(); err != nil {
			advice = "with `surety run` the holders can be asked"
			break
		} else if n.belongs(c) != nil {
			continue
		}
		standing, err := c.feeds.Rejoin(ctx, id)
		for _, d := range standing.Dropped {
			conflicts = append(conflicts, client.FeedConflict{URI: d.Ref.String(), From: d.From, Count: d.Count, Path: d.Path})
			if err != nil {
				err = fmt.Errorf("%w\nthe conflicting entries of %s are now in %s", err, d.Ref, d.Path)
			}
		}
		if err != nil {
			return nil, err
		}
		unsent, keyKept = min(unsent, standing.Unsent), keyKept || standing.KeyKept
	}
	var losses []string
	if writes && unsent > 0 {
		losses = append(losses, fmt.Sprintf("entries that the holders have not confirmed (%d)", unsent))
	}
	if unsigned > 0 {
		losses = append(losses, fmt.Sprintf("entries that were imported without their key (%d)", unsigned))
	}
	if writes && !keyKept {
		losses = append(losses, "a key that no holder has, which comes back only if `surety feed create` made it")
	}
	if len(conflicts) > 0 || len(losses) == 0 {
		return conflicts, nil
	}
	if !writes {
		advice = "keep what they were imported from"
	}
	return nil, fault.Refused.Errorf("nothing was dropped, since forgetting %s would lose %s\n%s; --force drops them anyway", id.URI(), strings.Join(losses, ", and "), advice)
}

func (n *Node) dropFeed(id feeds.ID) error {
	var holding []bond.ChannelID
	for _, c := range n.all() {
		view, err := c.view()
		if err != nil {
			return err
		} else if feeds.Holds(view, n.id, id) {
			holding = append(holding, c.ledger.ID())
		}
	}
	if err := n.feedStore().Forget(id, holding); err != nil {
		return err
	}
	return n.dropWriter(id)
}
