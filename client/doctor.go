package client

import (
	"context"
	"net/http"
	"time"
)

// Diagnosis is what a node finds when it tests its network, on one channel.
type Diagnosis struct {
	OK       bool      `json:"ok" doc:"No finding is a problem"`
	Inbound  []Trial   `json:"inbound" doc:"This node's addresses, as its peers found them. Empty if none answered"`
	Peers    []Route   `json:"peers" doc:"Each other provider, and each member that is connected"`
	Findings []Finding `json:"findings"`
}

// Route is the way to one peer.
type Route struct {
	Node     string    `json:"node"`
	Provider bool      `json:"provider"`
	Via      string    `json:"via" doc:"tcp, quic, websocket, relay or none"`
	Addr     string    `json:"addr"`
	Relay    string    `json:"relay" doc:"The node that relays, if one does"`
	Since    time.Time `json:"since,omitzero"`
	Trials   []Trial   `json:"trials" doc:"A provider's addresses, as this node found them"`
}

// Trial is one dial of one address.
type Trial struct {
	Addr    string `json:"addr"`
	Reached bool   `json:"reached"`
	Failure string `json:"failure"`
}

// Finding is something that is wrong, or could be better.
type Finding struct {
	Code    string `json:"code" doc:"Names the kind of finding, for programs"`
	Problem bool   `json:"problem" doc:"Something does not work because of it"`
	What    string `json:"what"`
	Advice  string `json:"advice"`
}

// Diagnose tests what the node can reach, and who can reach it. It takes about five seconds.
func (c *Client) Diagnose(ctx context.Context) (Diagnosis, error) {
	return call[Diagnosis](ctx, c, request{method: http.MethodGet, route: "doctor"})
}
