package node

import (
	"context"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

func describeBucket(view bond.View, b bond.Bucket) (client.Bucket, error) {
	d := client.Bucket{
		ID: uint64(b.ID), State: "vacant", Operator: accountText(b.Operator), Invited: accountText(b.Invited),
		Accepting: !b.Closed, Metadata: b.Metadata, MaxSize: b.Voucher.Bytes, MaxObjects: b.Voucher.Objects,
		Size: b.Used.Bytes, Objects: b.Used.Objects, Bags: b.Bags,
	}
	if d.Invited != "" {
		d.State = "invited"
	}
	if d.Operator == "" {
		return d, nil
	}
	m, err := view.Member(b.Operator)
	d.Node, d.State = m.Node.String(), string(m.State)
	return d, err
}

// Buckets lists a channel's buckets.
func (n *Node) Buckets(on string) ([]client.Bucket, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	view := c.ledger.View()
	buckets, err := view.Buckets()
	if err != nil {
		return nil, err
	}
	described := make([]client.Bucket, len(buckets))
	for i, b := range buckets {
		if described[i], err = describeBucket(view, b); err != nil {
			return nil, err
		}
	}
	return described, nil
}

// Bucket describes a bucket.
func (n *Node) Bucket(on string, id bond.BucketID) (client.Bucket, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Bucket{}, err
	}
	view := c.ledger.View()
	b, err := view.Bucket(id)
	if err != nil {
		return client.Bucket{}, err
	}
	return describeBucket(view, b)
}

// CreateBucket makes a bucket with no operator.
func (n *Node) CreateBucket(ctx context.Context, on string, o client.BucketOptions) (client.Bucket, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Bucket{}, err
	}
	create := bond.CreateBucket{Closed: o.Accepting != nil && !*o.Accepting, Voucher: bond.Usage{Bytes: o.MaxSize, Objects: o.MaxObjects}}
	if o.Invite != "" {
		if create.Invite, err = c.findMember(o.Invite); err != nil {
			return client.Bucket{}, err
		}
	}
	if err := c.ledger.Submit(ctx, n.keys.Account, create); err != nil {
		return client.Bucket{}, err
	}
	view := c.ledger.View()
	buckets, err := view.Buckets()
	if err != nil {
		return client.Bucket{}, err
	}
	// The ledger numbers it, so it is known by being the newest of its like.
	for _, b := range slices.Backward(buckets) {
		if b == (bond.Bucket{ID: b.ID, Invited: create.Invite, Closed: create.Closed, Voucher: create.Voucher}) {
			return describeBucket(view, b)
		}
	}
	return client.Bucket{}, fault.NotFound.Errorf("the bucket was made, and someone has changed it since\nsee `surety bucket ls`")
}

// changeBucket submits an action about a bucket, and returns that bucket once
// the bags have been placed anew.
func (n *Node) changeBucket(ctx context.Context, on string, id bond.BucketID, action bond.Action) (client.Bucket, error) {
	if err := n.place(ctx, on, action); err != nil {
		return client.Bucket{}, err
	}
	return n.Bucket(on, id)
}

// place submits an action, and waits for any round of placement that it starts.
func (n *Node) place(ctx context.Context, on string, action bond.Action) error {
	c, err := n.member(on)
	if err != nil {
		return err
	}
	if err := c.ledger.Submit(ctx, n.keys.Account, action); err != nil {
		return err
	}
	return c.awaitPlacement(ctx)
}

// UpdateBucket changes a bucket's metadata or voucher, or whether it takes new bags.
func (n *Node) UpdateBucket(ctx context.Context, on string, id bond.BucketID, change client.BucketChange) (client.Bucket, error) {
	update := bond.UpdateBucket{Bucket: id, Closed: negated(change.Accepting), Metadata: change.Metadata, MaxBytes: change.MaxSize, MaxObjects: change.MaxObjects}
	return n.changeBucket(ctx, on, id, update)
}

// InviteOperator asks a provider to operate a bucket.
func (n *Node) InviteOperator(ctx context.Context, on string, id bond.BucketID, who string) (client.Bucket, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Bucket{}, err
	}
	account, err := c.findMember(who)
	if err != nil {
		return client.Bucket{}, err
	}
	return n.changeBucket(ctx, on, id, bond.InviteOperator{Bucket: id, Account: account})
}

// CancelOperatorInvite takes back InviteOperator.
func (n *Node) CancelOperatorInvite(ctx context.Context, on string, id bond.BucketID) (client.Bucket, error) {
	return n.changeBucket(ctx, on, id, bond.InviteOperator{Bucket: id})
}

// AcceptBucket makes the account the operator of a bucket that it was invited to.
func (n *Node) AcceptBucket(ctx context.Context, on string, id bond.BucketID) (client.Bucket, error) {
	return n.changeBucket(ctx, on, id, bond.AcceptBucket{Bucket: id})
}

// VacateBucket takes a bucket from its operator.
func (n *Node) VacateBucket(ctx context.Context, on string, id bond.BucketID) (client.Bucket, error) {
	return n.changeBucket(ctx, on, id, bond.VacateBucket{Bucket: id})
}

// DeleteBucket deletes an empty bucket, and returns it as it was.
func (n *Node) DeleteBucket(ctx context.Context, on string, id bond.BucketID) (client.Bucket, error) {
	bucket, err := n.Bucket(on, id)
	if err != nil {
		return bucket, err
	}
	return bucket, n.submit(ctx, on, bond.DeleteBucket{Bucket: id})
}

// Rebalance evens out the providers' loads, and returns the buckets afterwards.
func (n *Node) Rebalance(ctx context.Context, on string) ([]client.Bucket, error) {
	if err := n.place(ctx, on, bond.Rebalance{}); err != nil {
		return nil, err
	}
	return n.Buckets(on)
}
