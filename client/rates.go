package client

import (
	"context"
	"net/http"
	"strconv"
	"time"
)

// Rates are a channel's prices, and the votes to change them.
type Rates struct {
	Prices    map[string]uint64 `json:"prices" doc:"By name; allowance is in bytes, and the others in credit"`
	Uploads   []UploadRate      `json:"uploads" doc:"Of the active providers, cheapest first"`
	Proposals []Proposal        `json:"proposals"`
}

// UploadRate is what a byte that is uploaded to one provider costs.
type UploadRate struct {
	Account string `json:"account"`
	Node    string `json:"node"`
	Rate    uint64 `json:"rate"`
	Own     bool   `json:"own" doc:"It has published this rate, and does not follow the channel's price"`
	URL     string `json:"url" doc:"Of its gateway, if it takes uploads over HTTP"`
}

// Proposal is a value for a price that has some votes, and not yet enough.
type Proposal struct {
	Price   string    `json:"price"`
	Value   uint64    `json:"value"`
	Voters  []string  `json:"voters"`
	Needed  int       `json:"needed" doc:"Votes in all"`
	Expires time.Time `json:"expires" doc:"When its oldest vote ceases to count"`
}

// Rates returns the channel's prices.
func (c *Client) Rates(ctx context.Context) (Rates, error) {
	return call[Rates](ctx, c, request{method: http.MethodGet, route: "rates"})
}

// ProposePrice gives this provider's vote for a price, both as people type
// them. It changes when two thirds of the active providers have voted alike.
func (c *Client) ProposePrice(ctx context.Context, price, value string) (Rates, error) {
	return call[Rates](ctx, c, request{method: http.MethodPost, route: "rates"}.with("price", price).with("value", value))
}

// SetUploadRate publishes this provider's own price for an uploaded byte.
func (c *Client) SetUploadRate(ctx context.Context, rate uint64) (Rates, error) {
	return call[Rates](ctx, c, request{method: http.MethodPost, route: "upload-rate"}.with("rate", strconv.FormatUint(rate, 10)))
}

// ResetUploadRate has this provider follow the channel's price again.
func (c *Client) ResetUploadRate(ctx context.Context) (Rates, error) {
	return call[Rates](ctx, c, request{method: http.MethodDelete, route: "upload-rate"})
}
