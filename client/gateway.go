package client

import (
	"context"
	"net/http"
	"time"
)

// GatewayCache is what a gateway keeps of content that its node does not hold.
type GatewayCache struct {
	Size    int64 `json:"size" doc:"The most bytes that it may take"`
	Used    int64 `json:"used"`
	Fetched int64 `json:"fetched" doc:"Bytes that it has taken from other nodes since this one started"`
}

// LinkOptions shape a link.
type LinkOptions struct {
	// Expires is how long the link works. Zero is a day.
	Expires time.Duration
	// Gateway is the URL of any gateway of the channel. By default it is this
	// node's, or else that of a distributor that serves the content.
	Gateway string
}

// Link is a URL with which anyone can read one file, folder, name or feed of a private channel.
type Link struct {
	URL     string    `json:"url"`
	Path    string    `json:"path" doc:"The part that any gateway of the channel takes"`
	Expires time.Time `json:"expires"`
}

// Token lets its bearer read at the channel's gateways, at this account's cost.
type Token struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// Link signs a link to a URI, a feed's URI or SERVICE:/PATH.
func (c *Client) Link(ctx context.Context, uri string, o LinkOptions) (Link, error) {
	r := request{method: http.MethodPost, route: "links"}
	return call[Link](ctx, c, r.with("uri", uri).with("gateway", o.Gateway).with("expires", o.Expires.String()))
}

// Token makes a bearer token that works for a while, and ends the account's last. Zero is a day.
func (c *Client) Token(ctx context.Context, expires time.Duration) (Token, error) {
	return call[Token](ctx, c, request{method: http.MethodPost, route: "tokens"}.with("expires", expires.String()))
}

// EndToken ends the account's bearer token, if it has one.
func (c *Client) EndToken(ctx context.Context) error {
	_, err := call[struct{}](ctx, c, request{method: http.MethodDelete, route: "tokens"})
	return err
}
