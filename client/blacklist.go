package client

import (
	"context"
	"net/http"
	"strconv"
	"time"
)

// Blacklisted is an entry of a blacklist. It has one name, or both.
type Blacklisted struct {
	List   string    `json:"list" doc:"The account whose list it is on, or channel"`
	Node   string    `json:"node" doc:"That account's node; empty for the channel's list"`
	URI    string    `json:"uri"`
	CID    string    `json:"cid"`
	SHA1   string    `json:"sha1"`
	Reason string    `json:"reason"`
	Time   time.Time `json:"time"`
}

// BlacklistOptions shape a change of a blacklist. The zero value is for the account's own.
type BlacklistOptions struct {
	ChannelWide bool   // the channel's list, which only the storage lead may change
	Reason      string // of new entries; whoever is refused reads it
}

// BlacklistChange tells what a change of a blacklist did.
type BlacklistChange struct {
	Names      int `json:"names" doc:"The distinct names that were listed or taken off"`
	Entries    int `json:"entries" doc:"Those that the list has now"`
	LastCopies int `json:"last_copies" doc:"After an addition to its own list, the objects of which this node withholds the only copy"`
}

// Blacklists returns the entries of the channel's list, and then of each account's.
func (c *Client) Blacklists(ctx context.Context) ([]Blacklisted, error) {
	return call[[]Blacklisted](ctx, c, request{method: http.MethodGet, route: "blacklists"})
}

// AddToBlacklist lists files, folders, pages or blocks. The node refuses them from when it returns.
func (c *Client) AddToBlacklist(ctx context.Context, uris []string, o BlacklistOptions) (BlacklistChange, error) {
	return call[BlacklistChange](ctx, c, withURIs("blacklist-add", uris).with("channel_wide", strconv.FormatBool(o.ChannelWide)).with("reason", o.Reason))
}

// RemoveFromBlacklist takes off each entry that has a name of one of the URIs.
func (c *Client) RemoveFromBlacklist(ctx context.Context, uris []string, o BlacklistOptions) (BlacklistChange, error) {
	return call[BlacklistChange](ctx, c, withURIs("blacklist-remove", uris).with("channel_wide", strconv.FormatBool(o.ChannelWide)))
}

// EraseBlacklisted destroys the node's copy of a file or tree that its own list
// forbids, even the last one. Local is set in the result if its bytes stay for another reason.
func (c *Client) EraseBlacklisted(ctx context.Context, uri string) (File, error) {
	return call[File](ctx, c, request{method: http.MethodPost, route: "blacklist-erase"}.with("uri", uri))
}
