package client

import (
	"context"
	"net/http"
	"net/url"
)

// IPFSPeer is an IPFS node that a member has registered.
type IPFSPeer struct {
	Peer    string   `json:"peer"`
	Account string   `json:"account"`
	Addrs   []string `json:"addrs" doc:"Where holders dial it, if it is a source; the newest first"`
	Reader  bool     `json:"reader" doc:"It may read as its member does"`
	Source  bool     `json:"source" doc:"Holders may fetch from it, under its member's bond"`
}

// IPFSPutOptions are the options of PutFromIPFS.
type IPFSPutOptions struct {
	From []string // one peer's multiaddrs, or its ID if they are registered
	Name string   // the name in its URI
	Bag  string   // a bag's name or number; by default the account's first
}

// IPFSPeers lists every member's IPFS peers.
func (c *Client) IPFSPeers(ctx context.Context) ([]IPFSPeer, error) {
	return call[[]IPFSPeer](ctx, c, request{method: http.MethodGet, route: "ipfs/peers"})
}

// RegisterPeer lets one IPFS peer read as this member does, given its ID or its
// multiaddrs.
func (c *Client) RegisterPeer(ctx context.Context, peer ...string) (IPFSPeer, error) {
	return call[IPFSPeer](ctx, c, request{method: http.MethodPost, route: "ipfs/peers", query: url.Values{"peer": peer}})
}

// UnregisterPeer ends a peer's roles as reader and source. The owner may do so for any member.
func (c *Client) UnregisterPeer(ctx context.Context, peer string) (IPFSPeer, error) {
	return call[IPFSPeer](ctx, c, request{method: http.MethodDelete, route: "ipfs/peers"}.with("peer", peer))
}

// IPFSAddrs returns the multiaddrs of the providers that hold uri, or for "" of all.
func (c *Client) IPFSAddrs(ctx context.Context, uri string) ([]string, error) {
	return call[[]string](ctx, c, request{method: http.MethodGet, route: "ipfs/addrs"}.with("uri", uri))
}

// PutFromIPFS is Put for a CID that an IPFS peer has, from which the holders
// fetch it. It registers the peer as a source, and not as a reader.
func (c *Client) PutFromIPFS(ctx context.Context, cid string, o IPFSPutOptions) (File, error) {
	query := url.Values{"uri": {cid}, "from": o.From, "name": {o.Name}, "bag": {o.Bag}}
	return call[File](ctx, c, request{method: http.MethodPost, route: "ipfs/put", query: query})
}
