package client

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// Upload is an object that is committed, and that no holder has accepted yet.
type Upload struct {
	URI     string    `json:"uri"`
	CID     string    `json:"cid"`
	Name    string    `json:"name"`
	Size    int64     `json:"size"`
	Bag     BagRef    `json:"bag"`
	Key     string    `json:"key" doc:"The one node that may send its bytes"`
	Expires time.Time `json:"expires"`
}

// Uploads lists the pending objects that this account can write to or this
// node may send, or else all of them, oldest first.
func (c *Client) Uploads(ctx context.Context, all bool) ([]Upload, error) {
	return call[[]Upload](ctx, c, request{method: http.MethodGet, route: "uploads"}.with("all", strconv.FormatBool(all)))
}

// ResetUploads gives pending objects a new expiry, and a member's node as
// their upload key: for "", this one.
func (c *Client) ResetUploads(ctx context.Context, uris []string, node string) ([]Upload, error) {
	return call[[]Upload](ctx, c, withURIs("upload-key", uris).with("node", node))
}

// Send gives the holders the bytes of a pending object whose upload key is
// this node. It commits to nothing, and pays no fee.
func (c *Client) Send(ctx context.Context, path string) (File, error) {
	return callWithPath[File](ctx, c, "send", url.Values{}, "path", path)
}

// SendStream is Send for the bytes of r.
func (c *Client) SendStream(ctx context.Context, r io.Reader) (File, error) {
	return call[File](ctx, c, withBytes("send", nil, r))
}

// UploadBlock says whether the storage lead has blocked all uploads.
type UploadBlock struct {
	Blocked bool   `json:"blocked"`
	Reason  string `json:"reason"`
}

// UploadBlock returns whether uploads are blocked.
func (c *Client) UploadBlock(ctx context.Context) (UploadBlock, error) {
	return call[UploadBlock](ctx, c, request{method: http.MethodGet, route: "upload-block"})
}

// BlockUploads has the ledger refuse every put. Only the storage lead may.
func (c *Client) BlockUploads(ctx context.Context, reason string) (UploadBlock, error) {
	return call[UploadBlock](ctx, c, request{method: http.MethodPost, route: "upload-block"}.with("reason", reason))
}

// UnblockUploads takes back BlockUploads.
func (c *Client) UnblockUploads(ctx context.Context) (UploadBlock, error) {
	return call[UploadBlock](ctx, c, request{method: http.MethodDelete, route: "upload-block"})
}
