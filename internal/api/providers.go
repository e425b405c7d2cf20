package api

import (
	"context"

	"github.com/surety-store/surety/client"
)

// Sanctioning is the parameters of a measure against a member. huma needs it exported.
type Sanctioning struct {
	AboutMember
	Reason string `query:"reason" doc:"It goes on record"`
}

type (
	appointing struct {
		AboutMember
		Lead string `query:"lead" doc:"storage or distribution"`
	}
	slashing struct {
		Sanctioning
		Amount uint64 `query:"amount"`
	}
	expelling struct {
		Sanctioning
		Force bool `query:"force"`
	}
	draining struct {
		OnChannel
		Force  bool `query:"force"`
		NoWait bool `query:"no_wait"`
	}
)

func (s *Server) routeProviders(api *routes) {
	n := s.node
	quick(api, "POST leads", "Appoint a lead", func(ctx context.Context, in *appointing) (client.Member, error) {
		return n.AppointLead(ctx, in.Channel, in.Member, in.Lead)
	})
	quick(api, "POST suspension", "Suspend a provider or a distributor", func(ctx context.Context, in *Sanctioning) (client.Member, error) {
		return n.Suspend(ctx, in.Channel, in.Member, in.Reason)
	})
	quick(api, "DELETE suspension", "Lift a suspension", func(ctx context.Context, in *Sanctioning) (client.Member, error) {
		return n.Reinstate(ctx, in.Channel, in.Member, in.Reason)
	})
	quick(api, "POST slash", "Burn some of a bond", func(ctx context.Context, in *slashing) (client.Member, error) {
		return n.Slash(ctx, in.Channel, in.Member, in.Amount, in.Reason)
	})
	quick(api, "DELETE members", "Remove a provider or a member", func(ctx context.Context, in *expelling) (client.Member, error) {
		return n.RemoveMember(ctx, in.Channel, in.Member, in.Reason, in.Force)
	})
	quick(api, "GET sanctions", "List the measures on record", func(_ context.Context, in *AboutMember) ([]client.Sanction, error) {
		return n.Sanctions(in.Channel, in.Member)
	})
	long(api, "POST drain", "Hand everything over, and stop being a provider", func(w work, in *draining) (client.Drain, error) {
		return n.Drain(w.ctx, in.Channel, client.DrainOptions{Force: in.Force, NoWait: in.NoWait}, w.observe)
	})
	quick(api, "DELETE drain", "Stay a provider", func(ctx context.Context, in *OnChannel) (client.Drain, error) {
		return n.CancelDrain(ctx, in.Channel)
	})
}
