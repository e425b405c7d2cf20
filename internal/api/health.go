package api

import (
	"context"

	"github.com/surety-store/surety/client"
)

func (s *Server) routeHealth(api *routes) {
	quick(api, "GET health", "Name the objects that are short of copies", func(ctx context.Context, in *OnChannel) (client.Health, error) {
		return s.node.Health(ctx, in.Channel)
	})
	quick(api, "GET doctor", "Test what this node can reach, and who can reach it", func(ctx context.Context, in *OnChannel) (client.Diagnosis, error) {
		return s.node.Diagnose(ctx, in.Channel)
	})
}
