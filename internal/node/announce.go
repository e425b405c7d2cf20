package node

import (
	"slices"

	"github.com/surety-store/surety/internal/gateway"
)

// AnnounceGateway has this node, where it is a provider, tell uploaders of its
// gateway, which may be nil. It comes before Run.
func (n *Node) AnnounceGateway(s *gateway.Server) {
	if s != nil {
		n.gatewayURL = s.URL()
	}
}

// gatewayOn returns the URL of this node's gateway, if that serves c, and whether the operator chose it.
func (n *Node) gatewayOn(c *channel) (url string, chosen bool) {
	config := n.options.Config
	if served, _ := n.matching(config.GatewayChannel); n.gatewayURL == "" || !slices.Contains(served, c) {
		return "", false
	}
	if url, _ = gatewayBase(config.GatewayURL); url != "" { // with a malformed one, no gateway starts
		return url, true
	}
	return n.gatewayURL, false
}
