package client

import (
	"context"
	"io"
	"net/http"
	"os"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
)

// Fee is the price of an upload, item by item.
type Fee struct {
	Transaction uint64 `json:"transaction"`
	Deposit     uint64 `json:"deposit" doc:"For the records; refunded on removal"`
	Disk        uint64 `json:"disk" doc:"Refunded on removal"`
	Bandwidth   uint64 `json:"bandwidth" doc:"Twice what is expected; settled after the upload"`
	Surcharge   uint64 `json:"surcharge" doc:"Burned"`
	Total       uint64 `json:"total"`
}

// Quote is what an upload would cost. What the bag has already is free, and is not counted.
type Quote struct {
	Fee     Fee    `json:"fee"`
	Refund  uint64 `json:"refund" doc:"Of what was paid for an earlier, unfinished upload of the same"`
	Objects int64  `json:"objects"`
	Bytes   uint64 `json:"bytes"`
	Rate    uint64 `json:"rate" doc:"For a byte, at the cheapest holder"`
	Cap     uint64 `json:"cap" doc:"The most that the bandwidth can cost in all"`
	Balance uint64 `json:"balance" doc:"Before the upload"`
}

// Quote returns what PutAll would cost. The node hashes the paths, and keeps and pays nothing.
func (c *Client) Quote(ctx context.Context, paths []string, o PutOptions) (Quote, error) {
	if err := wire.CheckPaths(len(paths)); err != nil {
		return Quote{}, err
	}
	if info, err := os.Stat(paths[0]); c.ofGroup() && (len(paths) > 1 || err != nil || !info.Mode().IsRegular()) {
		return Quote{}, fault.Refused.Errorf("a member of the node's group gets a quote for one plain file at a time")
	} else if c.ofGroup() {
		r, stop := produce(func(w io.Writer) error { return sendFile(w, paths[0], info) })
		defer stop()
		return c.QuoteStream(ctx, r, o)
	}
	query, err := o.queryFor(paths)
	if err != nil {
		return Quote{}, err
	}
	return call[Quote](ctx, c, request{method: http.MethodPost, route: "quote", query: query})
}

// QuoteStream is Quote for the bytes of r.
func (c *Client) QuoteStream(ctx context.Context, r io.Reader, o PutOptions) (Quote, error) {
	return call[Quote](ctx, c, withBytes("quote", o.query(), r))
}
