package client

import (
	"context"
	"net/http"
	"strconv"
	"time"
)

// AppointLead makes a member the "storage" or "distribution" lead. Only the owner may.
func (c *Client) AppointLead(ctx context.Context, lead, member string) (Member, error) {
	return call[Member](ctx, c, request{method: http.MethodPost, route: "leads"}.with("member", member).with("lead", lead))
}

func (c *Client) sanction(ctx context.Context, r request, member, reason string) (Member, error) {
	return call[Member](ctx, c, r.with("member", member).with("reason", reason))
}

// Suspend takes a provider or distributor out of service until Reinstate. Only its lead may.
func (c *Client) Suspend(ctx context.Context, member, reason string) (Member, error) {
	return c.sanction(ctx, request{method: http.MethodPost, route: "suspension"}, member, reason)
}

// Reinstate lifts a lead's suspension. The reason may be empty.
func (c *Client) Reinstate(ctx context.Context, member, reason string) (Member, error) {
	return c.sanction(ctx, request{method: http.MethodDelete, route: "suspension"}, member, reason)
}

// Slash burns some of a provider's or distributor's bond. Only its lead may.
func (c *Client) Slash(ctx context.Context, member string, amount uint64, reason string) (Member, error) {
	return c.sanction(ctx, request{method: http.MethodPost, route: "slash"}.with("amount", strconv.FormatUint(amount, 10)), member, reason)
}

// RemoveMember makes a provider or distributor a plain member, which its lead
// may do with a reason. The owner can also take a plain member out of the
// channel: without force, not while it has an object's only copy. No bond burns.
func (c *Client) RemoveMember(ctx context.Context, member, reason string, force bool) (Member, error) {
	return c.sanction(ctx, request{method: http.MethodDelete, route: "members"}.with("force", strconv.FormatBool(force)), member, reason)
}

// Sanction is the ledger's record of a measure against a member.
type Sanction struct {
	Account string    `json:"account"`
	Measure string    `json:"measure" doc:"suspended, reinstated, removed, slashed or burned"`
	By      string    `json:"by" doc:"The lead's account; empty if the rules did it"`
	Reason  string    `json:"reason" doc:"The lead's words, or else the cause"`
	Amount  uint64    `json:"amount" doc:"Slashed or burned"`
	Time    time.Time `json:"time"`
	Height  int64     `json:"height"`
}

// Sanctions lists the measures against a member, or for "" against all, oldest first.
func (c *Client) Sanctions(ctx context.Context, member string) ([]Sanction, error) {
	return call[[]Sanction](ctx, c, request{method: http.MethodGet, route: "sanctions"}.with("member", member))
}

// DrainOptions shape a drain.
type DrainOptions struct {
	Force  bool // even if that leaves objects with fewer copies than they should have
	NoWait bool // return once it has begun
}

// Drain is how far a provider is with leaving.
type Drain struct {
	State     string `json:"state" doc:"staying, draining or left"`
	Objects   int64  `json:"objects" doc:"That it must still keep"`
	Size      int64  `json:"size"`
	Unbonding uint64 `json:"unbonding" doc:"Its bond, once it has left"`
	// Unlocks is nil until it has left.
	Unlocks *time.Time `json:"unlocks,omitempty" doc:"The earliest time at which the bond is credit again"`
}

// Drain hands all that this provider holds to the others, and returns once it
// is a plain member with its bond unlocking. The node goes on with that if
// the request ends, and after a restart.
func (c *Client) Drain(ctx context.Context, o DrainOptions) (Drain, error) {
	r := request{method: http.MethodPost, route: "drain"}
	return call[Drain](ctx, c, r.with("force", strconv.FormatBool(o.Force)).with("no_wait", strconv.FormatBool(o.NoWait)))
}

// CancelDrain keeps this provider in service.
func (c *Client) CancelDrain(ctx context.Context) (Drain, error) {
	return call[Drain](ctx, c, request{method: http.MethodDelete, route: "drain"})
}
