package client

import (
	"context"
	"net/http"
)

// Health is how well a channel keeps its objects, as one node sees it now.
type Health struct {
	Healthy  bool        `json:"healthy" doc:"No object is short of copies"`
	Objects  int64       `json:"objects" doc:"In all of the channel's bags"`
	Short    []Shortfall `json:"short"`
	Warnings []string    `json:"warnings"`
}

// Shortfall is an object with fewer copies than it should have.
type Shortfall struct {
	URI     string `json:"uri"`
	CID     string `json:"cid"`
	Name    string `json:"name"`
	Bag     uint64 `json:"bag"`
	Pending bool   `json:"pending" doc:"Its upload has not finished"`
	Copies  int    `json:"copies" doc:"Whole ones, on active providers that answer"`
	Wanted  int    `json:"wanted"`
	Remedy  string `json:"remedy" doc:"What is being done about it"`
}

// Health names every object of the channel that is short of copies.
func (c *Client) Health(ctx context.Context) (Health, error) {
	return call[Health](ctx, c, request{method: http.MethodGet, route: "health"})
}
