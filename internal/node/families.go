package node

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

func numbered[ID ~uint64](ids []ID) []uint64 {
	numbers := make([]uint64, len(ids))
	for i, id := range ids {
		numbers[i] = uint64(id)
	}
	return numbers
}

func describeFamily(f bond.Family) client.Family {
	return client.Family{ID: uint64(f.ID), Name: f.Name, Metadata: f.Metadata, Buckets: numbered(f.Buckets)}
}

func (n *Node) findFamily(on, typed string) (*channel, bond.Family, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, bond.Family{}, err
	}
	f, err := c.ledger.View().FamilyNamed(text.Unwrap(typed))
	return c, f, err
}

// Families lists a channel's families.
func (n *Node) Families(on string) ([]client.Family, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	families, err := c.ledger.View().Families()
	described := make([]client.Family, len(families))
	for i, f := range families {
		described[i] = describeFamily(f)
	}
	return described, err
}

// CreateFamily makes a family.
func (n *Node) CreateFamily(ctx context.Context, on string, with client.FamilyChange) (client.Family, error) {
	none := new(string)
	create := bond.CreateFamily{Name: text.Unwrap(*cmp.Or(with.Name, none)), Metadata: *cmp.Or(with.Metadata, none)}
	if err := n.submit(ctx, on, create); err != nil {
		return client.Family{}, err
	}
	_, f, err := n.findFamily(on, create.Name)
	return describeFamily(f), err
}

// UpdateFamily changes a family's name or metadata.
func (n *Node) UpdateFamily(ctx context.Context, on, name string, change client.FamilyChange) (client.Family, error) {
	c, f, err := n.findFamily(on, name)
	if err != nil {
		return client.Family{}, err
	}
	update := bond.UpdateFamily{Family: f.ID, Metadata: change.Metadata}
	if change.Name != nil {
		update.Name = new(text.Unwrap(*change.Name))
	}
	if err = c.ledger.Submit(ctx, n.keys.Account, update); err == nil {
		f, err = c.ledger.View().Family(f.ID)
	}
	return describeFamily(f), err
}

// DeleteFamily deletes an empty family, and returns it as it was.
func (n *Node) DeleteFamily(ctx context.Context, on, name string) (client.Family, error) {
	c, f, err := n.findFamily(on, name)
	if err != nil {
		return client.Family{}, err
	}
	return describeFamily(f), c.ledger.Submit(ctx, n.keys.Account, bond.DeleteFamily{Family: f.ID})
}

func describeFamilyBucket(view bond.View, id bond.FamilyBucketID) (client.FamilyBucket, error) {
	b, err := view.FamilyBucket(id)
	if err != nil {
		return client.FamilyBucket{}, err
	}
	f, err := view.Family(b.Family)
	if err != nil {
		return client.FamilyBucket{}, err
	}
	operators, err := describeOperators(view, b)
	return client.FamilyBucket{ID: uint64(id), Family: f.Name, Accepting: !b.Closed, Distributing: !b.Paused, Operators: operators, Bags: b.Bags}, err
}

// FamilyBuckets lists the buckets of a family, or for "" of all.
func (n *Node) FamilyBuckets(on, family string) ([]client.FamilyBucket, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	view, families := c.ledger.View(), make([]bond.Family, 1)
	if family == "" {
		families, err = view.Families()
	} else {
		families[0], err = view.FamilyNamed(text.Unwrap(family))
	}
	described := []client.FamilyBucket{}
	for _, f := range families {
		for _, id := range f.Buckets {
			d, err := describeFamilyBucket(view, id)
			if err != nil {
				return nil, err
			}
			described = append(described, d)
		}
	}
	return described, err
}

// FamilyBucket describes a family's bucket, and lists its bags.
func (n *Node) FamilyBucket(on string, id bond.FamilyBucketID) (client.FamilyBucket, error) {
	c, err := n.member(on)
	if err != nil {
		return client.FamilyBucket{}, err
	}
	view := c.ledger.View()
	d, err := describeFamilyBucket(view, id)
	for bagID, err := range view.DistributedBy(id) {
		bag, failed := view.Bag(bagID)
		if err = errors.Join(err, failed); err != nil {
			return d, err
		}
		d.Assigned = append(d.Assigned, refOf(bag))
	}
	return d, err
}

func negated(b *bool) *bool {
	if b == nil {
		return nil
	}
	return new(!*b)
}

// CreateFamilyBucket makes a bucket in a family.
func (n *Node) CreateFamilyBucket(ctx context.Context, on, family string, with client.FamilyBucketChange) (client.FamilyBucket, error) {
	c, before, err := n.findFamily(on, family)
	if err != nil {
		return client.FamilyBucket{}, err
	}
	yes := new(true)
	create := bond.CreateFamilyBucket{Family: before.ID, Closed: !*cmp.Or(with.Accepting, yes), Paused: !*cmp.Or(with.Distributing, yes)}
	if err := c.ledger.Submit(ctx, n.keys.Account, create); err != nil {
		return client.FamilyBucket{}, err
	}
	view := c.ledger.View()
	after, err := view.Family(before.ID)
	if err != nil {
		return client.FamilyBucket{}, err
	}
	// The ledger numbers it, so it is known by being the newest of its like.
	for _, id := range slices.Backward(after.Buckets) {
		d, err := describeFamilyBucket(view, id)
		if err != nil || !slices.Contains(before.Buckets, id) && d.Accepting != create.Closed && d.Distributing != create.Paused {
			return d, err
		}
	}
	return client.FamilyBucket{}, fault.NotFound.Errorf("the bucket was made, and someone has changed it since\nsee `surety distribution bucket ls`")
}

// changeFamilyBucket submits an action about a family's bucket, and returns that bucket afterwards.
func (n *Node) changeFamilyBucket(ctx context.Context, c *channel, id bond.FamilyBucketID, action bond.Action) (client.FamilyBucket, error) {
	if err := c.ledger.Submit(ctx, n.keys.Account, action); err != nil {
		return client.FamilyBucket{}, err
	}
	return describeFamilyBucket(c.ledger.View(), id)
}

// UpdateFamilyBucket changes whether a bucket takes new bags, or is distributing.
func (n *Node) UpdateFamilyBucket(ctx context.Context, on string, id bond.FamilyBucketID, change client.FamilyBucketChange) (client.FamilyBucket, error) {
	c, err := n.member(on)
	if err != nil {
		return client.FamilyBucket{}, err
	}
	return n.changeFamilyBucket(ctx, c, id, bond.UpdateFamilyBucket{Bucket: id, Closed: negated(change.Accepting), Paused: negated(change.Distributing)})
}

// DeleteFamilyBucket deletes an empty bucket, and returns it as it was.
func (n *Node) DeleteFamilyBucket(ctx context.Context, on string, id bond.FamilyBucketID) (client.FamilyBucket, error) {
	bucket, err := n.FamilyBucket(on, id)
	if err != nil {
		return bucket, err
	}
	return bucket, n.submit(ctx, on, bond.DeleteFamilyBucket{Bucket: id})
}
