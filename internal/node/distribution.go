package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

func bagsWhere(view bond.View, picked func(bond.Bag) bool) (bags []bond.Bag, _ error) {
	for b, err := range view.Bags(0) {
		if err != nil {
			return nil, err
		}
		if picked(b) {
			bags = append(bags, b)
		}
	}
	return bags, nil
}

// submitFor submits an action for each transaction's share of the bags.
func (n *Node) submitFor(ctx context.Context, c *channel, bags []bond.Bag, action func([]bond.BagID) bond.Action, observe Observer) error {
	done := 0
	for some := range slices.Chunk(bags, bond.MaxBags) {
		ids := make([]bond.BagID, len(some))
		for i, b := range some {
			ids[i] = b.ID
		}
		if err := c.ledger.Submit(ctx, n.keys.Account, action(ids)); err != nil && done > 0 {
			return fmt.Errorf("after %d of %d bags, which stay changed: %w", done, len(bags), err)
		} else if err != nil {
			return err
		}
		done += len(some)
		observe(client.Event{Phase: "assigning", Done: int64(done), Total: int64(len(bags)), Unit: "bags"})
	}
	return nil
}

// Distribute puts bags on a family's bucket, or takes them off.
func (n *Node) Distribute(ctx context.Context, on string, id bond.FamilyBucketID, a client.Assignment, observe Observer) (client.FamilyBucket, error) {
	c, err := n.member(on)
	if err != nil {
		return client.FamilyBucket{}, err
	}
	bags, err := n.assignedBags(c.ledger.View(), id, a)
	if err == nil {
		err = n.submitFor(ctx, c, bags, func(ids []bond.BagID) bond.Action { return bond.Distribute{Bucket: id, Bags: ids, Off: a.Off} }, observe)
	}
	if err != nil {
		return client.FamilyBucket{}, err
	}
	return n.FamilyBucket(on, id)
}

func (n *Node) assignedBags(view bond.View, id bond.FamilyBucketID, a client.Assignment) (bags []bond.Bag, err error) {
	switch {
	case a.All == (len(a.Bags) > 0):
		return nil, fault.Invalid.Errorf("give either the bags or --all")
	case a.All:
		return bagsWhere(view, func(b bond.Bag) bool { return slices.Contains(b.Distribution, id) == a.Off && (a.Off || !b.Deleting) })
	}
	bags = make([]bond.Bag, len(a.Bags))
	for i, name := range a.Bags {
		if name == "" { // as from a variable that was never set
			return nil, fault.Invalid.Errorf("an empty word names no bag\nsee `surety bag ls --all`")
		}
		if bags[i], err = n.bagNamed(view, name); err != nil {
			return nil, err
		}
	}
	return bags, nil
}

// DistributionPolicies returns the families that a new bag of each kind gets.
func (n *Node) DistributionPolicies(on string) (map[string]client.Shares, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	view, policies := c.ledger.View(), map[string]client.Shares{}
	for _, kind := range bond.BagKinds() {
		shares, err := view.Shares(kind)
		policies[string(kind)] = client.Shares{}
		for _, s := range shares {
			f, failed := view.Family(s.Family)
			policies[string(kind)][f.Name], err = s.Buckets, errors.Join(err, failed)
		}
		if err != nil {
			return nil, err
		}
	}
	return policies, nil
}

// SetDistributionPolicy replaces the policy of one kind of bag.
func (n *Node) SetDistributionPolicy(ctx context.Context, on, kind string, shares client.Shares, observe Observer) (map[string]client.Shares, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	set := bond.SetShares{Kind: bond.BagKind(keyword(kind))}
	var short []string
	for _, name := range slices.Sorted(maps.Keys(shares)) {
		f, err := c.ledger.View().FamilyNamed(text.Unwrap(name))
		if err != nil {
			return nil, err
		}
		if shares[name] != 0 {
			set.Shares = append(set.Shares, bond.Share{Family: f.ID, Buckets: shares[name]})
		}
		if len(f.Buckets) < shares[name] {
			short = append(short, name)
		}
	}
	slices.SortFunc(set.Shares, func(a, b bond.Share) int { return cmp.Compare(a.Family, b.Family) })
	if err := c.ledger.Submit(ctx, n.keys.Account, set); err != nil {
		return nil, err
	}
	for _, name := range short {
		observe.notice("warning: family %q has fewer buckets than this policy takes of it; after adding some, run `surety distribution apply`", name)
	}
	return n.DistributionPolicies(on)
}

// ApplyDistributionPolicy has the bags of a kind, or for "" of all, follow
// their policies. It returns those that got more buckets.
func (n *Node) ApplyDistributionPolicy(ctx context.Context, on, typed string, observe Observer) ([]client.BagRef, error) {
	policies, err := n.DistributionPolicies(on)
	if err != nil {
		return nil, err
	}
	kind := keyword(typed)
	if _, known := policies[kind]; !known && typed != "" {
		return nil, fault.Invalid.Errorf("%.80q is no kind of bag\nsee `surety distribution policy`", typed)
	}
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	bags, err := bagsWhere(c.ledger.View(), func(b bond.Bag) bool {
		return len(policies[string(b.Kind)]) > 0 && (kind == "" || kind == string(b.Kind))
	})
	if err == nil {
		err = n.submitFor(ctx, c, bags, func(ids []bond.BagID) bond.Action { return bond.FollowShares{Bags: ids} }, observe)
	}
	view, changed := c.ledger.View(), []client.BagRef{}
	for _, before := range bags {
		if now, gone := view.Bag(before.ID); gone == nil && len(now.Distribution) > len(before.Distribution) {
			changed = append(changed, refOf(now))
		}
	}
	return changed, err
}
