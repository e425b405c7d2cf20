package client

import (
	"context"
	"net/http"
	"strconv"
)

// Family groups the buckets of distributors that can stand in for each other.
// Methods take a family's name or its number. Only the distribution lead
// changes families, their buckets and the policies.
type Family struct {
	ID       uint64   `json:"id"`
	Name     string   `json:"name"`
	Metadata string   `json:"metadata"`
	Buckets  []uint64 `json:"buckets"`
}

// FamilyChange names what to change, or describes a new family.
type FamilyChange struct {
	Name     *string `json:"name,omitempty"`
	Metadata *string `json:"metadata,omitempty"`
}

// Families lists the channel's families, by number.
func (c *Client) Families(ctx context.Context) ([]Family, error) {
	return call[[]Family](ctx, c, request{method: http.MethodGet, route: "families"})
}

// CreateFamily makes a family.
func (c *Client) CreateFamily(ctx context.Context, name, metadata string) (Family, error) {
	return call[Family](ctx, c, withJSON(http.MethodPost, "families", FamilyChange{&name, &metadata}))
}

// UpdateFamily changes a family.
func (c *Client) UpdateFamily(ctx context.Context, family string, change FamilyChange) (Family, error) {
	return call[Family](ctx, c, withJSON(http.MethodPatch, "family", change).with("family", family))
}

// DeleteFamily deletes a family that has no buckets, and returns it as it was.
func (c *Client) DeleteFamily(ctx context.Context, family string) (Family, error) {
	return call[Family](ctx, c, request{method: http.MethodDelete, route: "family"}.with("family", family))
}

// FamilyBucket is a set of bags that distributors serve. These are numbered apart from providers' buckets.
type FamilyBucket struct {
	ID           uint64     `json:"id"`
	Family       string     `json:"family" doc:"Its name"`
	Accepting    bool       `json:"accepting" doc:"It is open to new bags"`
	Distributing bool       `json:"distributing" doc:"Its operators are to serve its bags"`
	Operators    []Operator `json:"operators" doc:"The invited too"`
	Bags         int64      `json:"bags"`
	Assigned     []BagRef   `json:"assigned,omitempty" doc:"Those bags; only where one bucket is asked for"`
}

// Operator is a distributor's place at a family's bucket.
type Operator struct {
	Account  string `json:"account"`
	URL      string `json:"url"`
	State    string `json:"state" doc:"invited, not-serving, or else the distributor's"`
	Metadata string `json:"metadata"`
}

// FamilyBucketChange names what to change. For a new bucket, both are true by default.
type FamilyBucketChange struct {
	Accepting    *bool `json:"accepting,omitempty"`
	Distributing *bool `json:"distributing,omitempty"`
}

func (c *Client) onFamilyBucket(ctx context.Context, id uint64, r request) (FamilyBucket, error) {
	return call[FamilyBucket](ctx, c, r.with("bucket", strconv.FormatUint(id, 10)))
}

// FamilyBuckets lists the buckets of a family, or for "" of all.
func (c *Client) FamilyBuckets(ctx context.Context, family string) ([]FamilyBucket, error) {
	return call[[]FamilyBucket](ctx, c, request{method: http.MethodGet, route: "family-buckets"}.with("family", family))
}

// FamilyBucket describes a bucket, and lists its bags.
func (c *Client) FamilyBucket(ctx context.Context, id uint64) (FamilyBucket, error) {
	return c.onFamilyBucket(ctx, id, request{method: http.MethodGet, route: "family-bucket"})
}

// CreateFamilyBucket makes a bucket in a family.
func (c *Client) CreateFamilyBucket(ctx context.Context, family string, with FamilyBucketChange) (FamilyBucket, error) {
	return call[FamilyBucket](ctx, c, withJSON(http.MethodPost, "family-buckets", with).with("family", family))
}

// UpdateFamilyBucket changes a bucket.
func (c *Client) UpdateFamilyBucket(ctx context.Context, id uint64, change FamilyBucketChange) (FamilyBucket, error) {
	return c.onFamilyBucket(ctx, id, withJSON(http.MethodPatch, "family-bucket", change))
}

// DeleteFamilyBucket deletes a bucket that has no bags, operators or invitations, and returns it as it was.
func (c *Client) DeleteFamilyBucket(ctx context.Context, id uint64) (FamilyBucket, error) {
	return c.onFamilyBucket(ctx, id, request{method: http.MethodDelete, route: "family-bucket"})
}

// InviteDistributor asks a distributor to operate a bucket.
func (c *Client) InviteDistributor(ctx context.Context, id uint64, member string) (FamilyBucket, error) {
	return c.onFamilyBucket(ctx, id, request{method: http.MethodPost, route: "family-bucket-invite"}.with("member", member))
}

// CancelDistributorInvite takes back an invitation. A member of "" is this account, which so declines it.
func (c *Client) CancelDistributorInvite(ctx context.Context, id uint64, member string) (FamilyBucket, error) {
	return c.onFamilyBucket(ctx, id, request{method: http.MethodDelete, route: "family-bucket-invite"}.with("member", member))
}

// AcceptFamilyBucket makes this account an operator of a bucket that it was invited to, and has its node serve it.
func (c *Client) AcceptFamilyBucket(ctx context.Context, id uint64) (FamilyBucket, error) {
	return c.onFamilyBucket(ctx, id, request{method: http.MethodPost, route: "family-bucket-operator"})
}

// DescribeOperator replaces an operator's metadata. A member of "" is this account.
func (c *Client) DescribeOperator(ctx context.Context, id uint64, member, metadata string) (FamilyBucket, error) {
	return c.onFamilyBucket(ctx, id, withJSON(http.MethodPatch, "family-bucket-operator", map[string]string{"metadata": metadata}).with("member", member))
}

// RemoveOperator takes a distributor off a bucket. A member of "" is this account.
func (c *Client) RemoveOperator(ctx context.Context, id uint64, member string) (FamilyBucket, error) {
	return c.onFamilyBucket(ctx, id, request{method: http.MethodDelete, route: "family-bucket-operator"}.with("member", member))
}

// Assignment names bags to put on a family's bucket, or to take off it.
type Assignment struct {
	Bags []string `json:"bags,omitempty" doc:"Names or numbers"`
	All  bool     `json:"all,omitempty" doc:"Every bag instead"`
	Off  bool     `json:"off,omitempty" doc:"Take them off"`
}

// Distribute changes a bucket's bags, 64 in each transaction.
func (c *Client) Distribute(ctx context.Context, id uint64, a Assignment) (FamilyBucket, error) {
	return c.onFamilyBucket(ctx, id, withJSON(http.MethodPost, "family-bucket-bags", a))
}

// Shares is a distribution policy: how many buckets of each family a new bag gets.
type Shares map[string]int

// DistributionPolicies returns the policy of each kind of bag.
func (c *Client) DistributionPolicies(ctx context.Context) (map[string]Shares, error) {
	return call[map[string]Shares](ctx, c, request{method: http.MethodGet, route: "distribution-policies"})
}

// SetDistributionPolicy replaces the policy of one kind of bag, and returns them all.
func (c *Client) SetDistributionPolicy(ctx context.Context, kind string, shares Shares) (map[string]Shares, error) {
	if shares == nil {
		shares = Shares{}
	}
	return call[map[string]Shares](ctx, c, withJSON(http.MethodPost, "distribution-policies", shares).with("kind", kind))
}

// ApplyDistributionPolicy gives the bags of a kind, or for "" of all, the
// buckets that they lack by their policies. It returns those that got some.
func (c *Client) ApplyDistributionPolicy(ctx context.Context, kind string) ([]BagRef, error) {
	return call[[]BagRef](ctx, c, request{method: http.MethodPost, route: "distribution-apply"}.with("kind", kind))
}

// Distributor is a member whose node serves bags to readers.
type Distributor struct {
	Account  string   `json:"account"`
	Node     string   `json:"node"`
	URL      string   `json:"url" doc:"Of its gateway"`
	State    string   `json:"state" doc:"live; or why it gets no readers: suspended, underbonded or not-live"`
	Serves   []uint64 `json:"serves" doc:"The buckets that it has picked for its node"`
	Operates []uint64 `json:"operates" doc:"All that it has accepted"`
	Invited  []uint64 `json:"invited" doc:"Those that it has yet to accept"`
}

// OutletChange names what a distributor changes of its gateway.
type OutletChange struct {
	URL  *string `json:"url,omitempty" doc:"Where readers reach it: http or https"`
	Live *bool   `json:"live,omitempty"`
}

// Serving picks buckets among those that a distributor operates. The zero value picks none.
type Serving struct {
	Buckets []uint64 `json:"buckets,omitempty"`
	All     bool     `json:"all,omitempty"`
}

// Distributors lists the channel's distributors.
func (c *Client) Distributors(ctx context.Context) ([]Distributor, error) {
	return call[[]Distributor](ctx, c, request{method: http.MethodGet, route: "distributors"})
}

// SetOutlet changes this distributor's URL, or whether it is live.
func (c *Client) SetOutlet(ctx context.Context, change OutletChange) (Distributor, error) {
	return call[Distributor](ctx, c, withJSON(http.MethodPatch, "outlet", change))
}

// Serve has this distributor's node serve these buckets, and no others.
func (c *Client) Serve(ctx context.Context, s Serving) (Distributor, error) {
	return call[Distributor](ctx, c, withJSON(http.MethodPost, "outlet-buckets", s))
}
