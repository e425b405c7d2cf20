package api

import (
	"context"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/gateway"
)

// Expiring is the parameter of a link or a token. huma needs it exported.
type Expiring struct {
	Expires string `query:"expires" default:"0s" doc:"How long it works, such as 90m or 7d; 0s is a day"`
}

func (e Expiring) life() (time.Duration, error) { return bond.ParseDuration(e.Expires) }

type linking struct {
	OnURI
	Expiring
	Gateway string `query:"gateway" doc:"The URL of a gateway; by default this node's, or a distributor's"`
}

type makingToken struct {
	OnChannel
	Expiring
}

// ShowGateway has the API tell of the node's gateway, if that is not nil. Call it before Run.
func (s *Server) ShowGateway(g *gateway.Server) { s.gateway = g }

func (s *Server) describeGateway(status *client.Status) {
	if s.gateway != nil {
		status.Gateway, status.GatewayCache = s.gateway.URL(), client.GatewayCache(s.gateway.Stats())
	}
}

func (s *Server) routeGateway(api *routes) {
	quick(api, "POST links", "Sign a link for the channel's gateways", func(ctx context.Context, in *linking) (client.Link, error) {
		life, err := in.life()
		if err != nil {
			return client.Link{}, err
		}
		var own client.Status
		s.describeGateway(&own)
		return s.node.Link(ctx, in.Channel, in.URI, client.LinkOptions{Expires: life, Gateway: in.Gateway}, own.Gateway)
	})
	quick(api, "POST tokens", "Make a bearer token for the channel's gateways, in place of the last", func(ctx context.Context, in *makingToken) (client.Token, error) {
		life, err := in.life()
		if err != nil {
			return client.Token{}, err
		}
		return s.node.Token(ctx, in.Channel, life)
	})
	quick(api, "DELETE tokens", "End the account's bearer token", func(ctx context.Context, in *OnChannel) (struct{}, error) {
		return struct{}{}, s.node.EndToken(ctx, in.Channel)
	})
}
