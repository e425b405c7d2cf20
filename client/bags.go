package client

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
)

// Bag is a set of objects that are placed as one. Methods take a bag's name or its number.
type Bag struct {
	ID        uint64   `json:"id"`
	Name      string   `json:"name"`
	Kind      string   `json:"kind" doc:"channel, storage, distribution, member, project, group or service"`
	Owner     string   `json:"owner"`
	Writers   []string `json:"writers" doc:"The accounts that may write beside the owner"`
	OfferedTo string   `json:"offered_to" doc:"The account that may take it, or empty"`
	Replicas  string   `json:"replicas" doc:"As it was asked for: a number, all or default"`
	Copies    int      `json:"copies" doc:"How many holders it should have"`
	Holders   []string `json:"holders" doc:"The active nodes that it is placed on"`
	Buckets   []uint64 `json:"buckets"`
	Assigned  bool     `json:"assigned" doc:"The storage lead chose its buckets"`
	Size      int64    `json:"size"`
	Objects   int64    `json:"objects"`
	Busy      bool     `json:"busy" doc:"A large move or deletion is under way"`

	Distribution []uint64 `json:"distribution" doc:"The distributors' buckets that it is on"`
	URLs         []string `json:"urls,omitempty" doc:"Of the live distributors that serve it; only where one bag is asked for"`
	Names        int64    `json:"names,omitempty" doc:"How many names a service has; only where one bag is asked for"`
}

// BagRef names a bag. Each member has its own names, so only the number is unique.
type BagRef struct {
	ID   uint64 `json:"id"`
	Name string `json:"name"`
}

// BagOptions describe a new bag.
type BagOptions struct {
	Name     string `json:"name"`
	Kind     string `json:"kind,omitempty" doc:"project, which is the default, group or service"`
	Replicas string `json:"replicas,omitempty" doc:"A number or all; by default as the kind's policy says"`
}

// CreateBag makes a bag that this account owns.
func (c *Client) CreateBag(ctx context.Context, o BagOptions) (Bag, error) {
	return call[Bag](ctx, c, withJSON(http.MethodPost, "bags", o))
}

// BagFilter picks bags. The zero value picks those that this account can
// write to or has been offered.
type BagFilter struct {
	All    bool   // everyone's
	Bucket uint64 // everyone's that lie on this bucket
}

// Bags lists bags, by number.
func (c *Client) Bags(ctx context.Context, f BagFilter) ([]Bag, error) {
	query := url.Values{"all": {strconv.FormatBool(f.All)}, "bucket": {strconv.FormatUint(f.Bucket, 10)}}
	return call[[]Bag](ctx, c, request{method: http.MethodGet, route: "bags", query: query})
}

// Bag describes a bag.
func (c *Client) Bag(ctx context.Context, bag string) (Bag, error) {
	return call[Bag](ctx, c, request{method: http.MethodGet, route: "bag"}.with("bag", bag))
}

// BagChange names what to change. Members are named by account or node.
type BagChange struct {
	Replicas string   `json:"replicas,omitempty" doc:"A number, all or default"`
	Allow    []string `json:"allow,omitempty" doc:"More writers of a group or service bag"`
	Deny     []string `json:"deny,omitempty"`
	Offer    string   `json:"offer,omitempty" doc:"Who may take the bag; its owner withdraws the offer"`
}

// UpdateBag changes a bag. Its owner may; the storage lead may change its replicas.
func (c *Client) UpdateBag(ctx context.Context, bag string, change BagChange) (Bag, error) {
	return call[Bag](ctx, c, withJSON(http.MethodPatch, "bag", change).with("bag", bag))
}

// TakeBag makes this account the owner of a bag that it was offered.
func (c *Client) TakeBag(ctx context.Context, bag string) (Bag, error) {
	return call[Bag](ctx, c, request{method: http.MethodPost, route: "bag-owner"}.with("bag", bag))
}

// DeleteBag deletes a bag, and returns it as it was. With force, its objects
// go too, and so do this node's own copies of them.
func (c *Client) DeleteBag(ctx context.Context, bag string, force bool) (Bag, error) {
	return call[Bag](ctx, c, request{method: http.MethodDelete, route: "bag"}.with("bag", bag).with("force", strconv.FormatBool(force)))
}

// MoveOptions say which objects go where.
type MoveOptions struct {
	URIs []string `json:"uris,omitempty"`
	All  bool     `json:"all,omitempty" doc:"All that is in from, in place of uris"`
	From string   `json:"from,omitempty" doc:"Needed with all, and for an object that lies in several bags"`
	To   string   `json:"to"`
}

// Move tells what a move did.
type Move struct {
	Objects int64 `json:"objects" doc:"Without those that were there already"`
	Size    int64 `json:"size"`
	To      Bag   `json:"to"`
}

// Move puts objects in another bag, and returns once the ledger shows them
// there. Their old holders keep them until the new ones have copied them.
func (c *Client) Move(ctx context.Context, o MoveOptions) (Move, error) {
	return call[Move](ctx, c, withJSON(http.MethodPost, "move", o))
}

// Policies returns, by kind, the replicas that a new bag gets.
func (c *Client) Policies(ctx context.Context) (map[string]string, error) {
	return call[map[string]string](ctx, c, request{method: http.MethodGet, route: "policies"})
}

// SetPolicy changes one policy, and returns them all. Only the storage lead may.
func (c *Client) SetPolicy(ctx context.Context, kind, replicas string) (map[string]string, error) {
	return call[map[string]string](ctx, c, withJSON(http.MethodPost, "policies", map[string]string{"kind": kind, "replicas": replicas}))
}

// AssignBag puts a bag on exactly these buckets, or with none, leaves that to
// the ledger again. Only the storage lead may.
func (c *Client) AssignBag(ctx context.Context, bag string, buckets []uint64) (Bag, error) {
	body := map[string][]uint64{"buckets": append([]uint64{}, buckets...)}
	return call[Bag](ctx, c, withJSON(http.MethodPost, "bag-buckets", body).with("bag", bag))
}

// Rebalance evens out the providers' loads. Only the storage lead may.
func (c *Client) Rebalance(ctx context.Context) ([]Bucket, error) {
	return call[[]Bucket](ctx, c, request{method: http.MethodPost, route: "rebalance"})
}
