package client

import (
	"context"
	"net/http"
	"strconv"
)

// Bucket is a provider's promise to hold bags.
type Bucket struct {
	ID         uint64 `json:"id"`
	State      string `json:"state" doc:"vacant, invited, or else its operator's: candidate, active or suspended"`
	Operator   string `json:"operator" doc:"An account, or empty"`
	Node       string `json:"node" doc:"The operator's"`
	Invited    string `json:"invited" doc:"An account, or empty"`
	Accepting  bool   `json:"accepting" doc:"It is open to new bags"`
	Metadata   string `json:"metadata"`
	MaxSize    int64  `json:"max_size" doc:"Of its voucher; 0 is no limit"`
	MaxObjects int64  `json:"max_objects" doc:"Of its voucher; 0 is no limit"`
	Size       int64  `json:"size"`
	Objects    int64  `json:"objects"`
	Bags       int64  `json:"bags"`
}

// BucketOptions describe a new bucket.
type BucketOptions struct {
	Invite     string `json:"invite,omitempty" doc:"A provider's account or node"`
	Accepting  *bool  `json:"accepting,omitempty" doc:"By default true"`
	MaxSize    int64  `json:"max_size,omitempty"`
	MaxObjects int64  `json:"max_objects,omitempty"`
}

// BucketChange names what to change. The operator sets the metadata, the
// storage lead the voucher, and either of them whether it is accepting.
type BucketChange struct {
	Accepting  *bool   `json:"accepting,omitempty"`
	Metadata   *string `json:"metadata,omitempty"`
	MaxSize    *int64  `json:"max_size,omitempty" doc:"0 is no limit"`
	MaxObjects *int64  `json:"max_objects,omitempty" doc:"0 is no limit"`
}

func (c *Client) onBucket(ctx context.Context, id uint64, r request) (Bucket, error) {
	return call[Bucket](ctx, c, r.with("bucket", strconv.FormatUint(id, 10)))
}

// Buckets lists the channel's buckets, by number.
func (c *Client) Buckets(ctx context.Context) ([]Bucket, error) {
	return call[[]Bucket](ctx, c, request{method: http.MethodGet, route: "buckets"})
}

// Bucket describes a bucket.
func (c *Client) Bucket(ctx context.Context, id uint64) (Bucket, error) {
	return c.onBucket(ctx, id, request{method: http.MethodGet, route: "bucket"})
}

// CreateBucket makes a bucket with no operator. Only the storage lead may.
func (c *Client) CreateBucket(ctx context.Context, o BucketOptions) (Bucket, error) {
	return call[Bucket](ctx, c, withJSON(http.MethodPost, "buckets", o))
}

// UpdateBucket changes a bucket.
func (c *Client) UpdateBucket(ctx context.Context, id uint64, change BucketChange) (Bucket, error) {
	return c.onBucket(ctx, id, withJSON(http.MethodPatch, "bucket", change))
}

// DeleteBucket deletes a bucket that has no bags, and returns it as it was.
// Only the storage lead may.
func (c *Client) DeleteBucket(ctx context.Context, id uint64) (Bucket, error) {
	return c.onBucket(ctx, id, request{method: http.MethodDelete, route: "bucket"})
}

// InviteOperator asks a provider to operate a vacant bucket. Only the storage lead may.
func (c *Client) InviteOperator(ctx context.Context, id uint64, member string) (Bucket, error) {
	return c.onBucket(ctx, id, request{method: http.MethodPost, route: "bucket-invite"}.with("member", member))
}

// CancelOperatorInvite takes back InviteOperator.
func (c *Client) CancelOperatorInvite(ctx context.Context, id uint64) (Bucket, error) {
	return c.onBucket(ctx, id, request{method: http.MethodDelete, route: "bucket-invite"})
}

// AcceptBucket makes this account the operator of a bucket that it was invited to.
func (c *Client) AcceptBucket(ctx context.Context, id uint64) (Bucket, error) {
	return c.onBucket(ctx, id, request{method: http.MethodPost, route: "bucket-operator"})
}

// VacateBucket takes a bucket from its operator, and places its bags
// elsewhere. Only the storage lead may.
func (c *Client) VacateBucket(ctx context.Context, id uint64) (Bucket, error) {
	return c.onBucket(ctx, id, request{method: http.MethodDelete, route: "bucket-operator"})
}
