package client

import (
	"context"
	"net/http"
	"strconv"
	"time"
)

// Credit is an account's balance, with its statement.
type Credit struct {
	Account   string `json:"account"`
	Balance   uint64 `json:"balance"`
	Bond      uint64 `json:"bond"`
	Cap       uint64 `json:"cap" doc:"The most that one provider can bill it for downloads in a day"`
	Statement []Item `json:"statement" doc:"Oldest first"`
	Earlier   uint64 `json:"earlier" doc:"How many entries came before these; the ledger keeps the last 10,000"`
}

// Item is one line of a statement.
type Item struct {
	Entry    uint64    `json:"entry" doc:"The same for the items of one step"`
	Time     time.Time `json:"time"`
	Occasion string    `json:"occasion" doc:"issue, bond, commitment, settlement, mismatch, removal, bag or download"`
	For      string    `json:"for" doc:"credit, bond, transaction, deposit, disk, bandwidth, surcharge, reward or download; empty for a mismatch"`
	Paid     uint64    `json:"paid"`
	Received uint64    `json:"received"`
	Balance  uint64    `json:"balance" doc:"After it"`
	Objects  int64     `json:"objects"`
	Bytes    uint64    `json:"bytes"`
	CID      string    `json:"cid" doc:"If the entry is about one object"`
	Name     string    `json:"name" doc:"Of that object, or of a bag"`
	Provider string    `json:"provider" doc:"The account that settled or billed"`
}

// CreditOptions choose a statement.
type CreditOptions struct {
	Member string // an account, its start, or a node's ID; by default this node's account
	Last   uint64 // how many of the latest entries; 0 is all that the ledger keeps
}

// Credit returns an account's balance and statement.
func (c *Client) Credit(ctx context.Context, o CreditOptions) (Credit, error) {
	r := request{method: http.MethodGet, route: "credit"}
	return call[Credit](ctx, c, r.with("member", o.Member).with("last", strconv.FormatUint(o.Last, 10)))
}

// IssueCredit makes new credit for a member. Only the channel's owner may.
func (c *Client) IssueCredit(ctx context.Context, member string, amount uint64) (Member, error) {
	r := request{method: http.MethodPost, route: "credit"}
	return call[Member](ctx, c, r.with("member", member).with("amount", strconv.FormatUint(amount, 10)))
}

// SetCap sets the most that one provider can bill this account for downloads in
// a day. The result has no statement.
func (c *Client) SetCap(ctx context.Context, amount uint64) (Credit, error) {
	return call[Credit](ctx, c, request{method: http.MethodPost, route: "cap"}.with("amount", strconv.FormatUint(amount, 10)))
}
