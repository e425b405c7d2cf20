package api

import (
	"context"

	"github.com/danielgtaylor/huma/v2"

	"github.com/surety-store/surety/client"
)

func (s *Server) routeHealth(api huma.API) {
	quick(api, "GET health", "Name the objects that are short of copies", func(ctx context.Context, in *OnChannel) (client.Health, error) {
		return s.node.Health(ctx, in.Channel)
	})
}
