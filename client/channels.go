package client

import (
	"context"
	"net/http"
	"net/url"
)

// Status describes the node and its channels.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, request{method: http.MethodGet, route: "status"})
}

// CreateChannel starts a channel, with this node as its owner and first provider.
func (c *Client) CreateChannel(ctx context.Context, name string) (Channel, error) {
	return call[Channel](ctx, c, withJSON(http.MethodPost, "channels", map[string]string{"name": name}))
}

// Settings returns the channel's settings, by key.
func (c *Client) Settings(ctx context.Context) (map[string]string, error) {
	return call[map[string]string](ctx, c, request{method: http.MethodGet, route: "settings"})
}

// Set changes one setting, and returns them all. Only the owner may.
func (c *Client) Set(ctx context.Context, key, value string) (map[string]string, error) {
	return call[map[string]string](ctx, c, withJSON(http.MethodPost, "settings", map[string]string{"key": key, "value": value}))
}

// Invite makes a token that lets one node in. Only the owner may.
func (c *Client) Invite(ctx context.Context, o InviteOptions) (Invite, error) {
	return call[Invite](ctx, c, withJSON(http.MethodPost, "invites", o))
}

// Join uses an invite's token, and returns once its role is in force.
func (c *Client) Join(ctx context.Context, token string) (Channel, error) {
	return call[Channel](ctx, c, withJSON(http.MethodPost, "join", map[string]string{"token": token}))
}

// Recover brings a restored account back into its channels through a
// provider's multiaddr, and retires the account's old node.
func (c *Client) Recover(ctx context.Context, provider string) ([]Channel, error) {
	return call[[]Channel](ctx, c, withJSON(http.MethodPost, "recover", map[string]string{"provider": provider}))
}

// RecoverOptions shape the recovery of a channel.
type RecoverOptions struct {
	// From is the multiaddr of a member, for a node that does not have the ledger.
	From string `json:"from,omitempty"`
	// Force passes over members that call the ledger live, or fail to send it.
	Force bool `json:"force,omitempty"`
}

// Recovery is a channel that has been recovered, and the token for its other operators.
type Recovery struct {
	Token   string  `json:"token"`
	Channel Channel `json:"channel"`
}

// RecoverChannel revives a channel whose validators are lost for good, with
// this node as its one provider. Only the owner may.
func (c *Client) RecoverChannel(ctx context.Context, o RecoverOptions) (Recovery, error) {
	return call[Recovery](ctx, c, withJSON(http.MethodPost, "recoveries", o))
}

// AcceptRecovery follows the owner's recovery: the token's, or with "" the one
// on offer. It needs force if this node has seen changes that the recovery drops.
func (c *Client) AcceptRecovery(ctx context.Context, token string, force bool) (Channel, error) {
	return call[Channel](ctx, c, withJSON(http.MethodPost, "recoveries/accept", struct {
		Token string `json:"token,omitempty"`
		Force bool   `json:"force,omitempty"`
	}{token, force}))
}

// Members lists the channel's accounts.
func (c *Client) Members(ctx context.Context) ([]Member, error) {
	return call[[]Member](ctx, c, request{method: http.MethodGet, route: "members"})
}

// Approve gives this provider's vote to a candidate, named by its account or node.
func (c *Client) Approve(ctx context.Context, member string) (Member, error) {
	return call[Member](ctx, c, request{method: http.MethodPost, route: "approvals", query: url.Values{"member": {member}}})
}

// Permit grants and revokes a member's permissions. Only the owner may.
func (c *Client) Permit(ctx context.Context, member string, change PermissionChange) (Member, error) {
	r := withJSON(http.MethodPost, "permissions", change)
	r.query = url.Values{"member": {member}}
	return call[Member](ctx, c, r)
}

// PostBond moves credit into this account's bond.
func (c *Client) PostBond(ctx context.Context, amount uint64) (Member, error) {
	return call[Member](ctx, c, withJSON(http.MethodPost, "bond", map[string]uint64{"amount": amount}))
}

// WithdrawBond starts to unlock this account's whole bond, which stops counting at once.
func (c *Client) WithdrawBond(ctx context.Context) (Member, error) {
	return call[Member](ctx, c, request{method: http.MethodDelete, route: "bond"})
}
