package api

import (
	"context"

	"github.com/surety-store/surety/client"
)

type withBody[B any] struct {
	OnChannel
	Body B
}

// AboutMember is the parameters of a request about one member. huma needs it exported.
type AboutMember struct {
	OnChannel
	Member string `query:"member" doc:"An account or a node"`
}

type (
	newChannel struct {
		Name string `json:"name"`
	}
	setting struct {
		Key   string `json:"key"`
		Value string `json:"value"`
	}
	joining struct {
		Token string `json:"token"`
	}
	recovering struct {
		Provider string `json:"provider"`
	}
	accepting struct {
		Token string `json:"token,omitempty" doc:"Without it, the recovery that peers tell of"`
		Force bool   `json:"force,omitempty"`
	}
	permitting struct {
		AboutMember
		Body client.PermissionChange
	}
	bonding struct {
		Amount uint64 `json:"amount"`
	}
)

func (s *Server) routeChannels(api *routes) {
	n := s.node
	quick(api, "GET status", "Describe the node", func(context.Context, *OnChannel) (client.Status, error) {
		status, err := n.Status()
		if status.Running {
			status.API = s.URL()
			s.describeGateway(&status)
		}
		return status, err
	})
	quick(api, "POST channels", "Create a channel", func(ctx context.Context, in *withBody[newChannel]) (client.Channel, error) {
		return n.CreateChannel(ctx, in.Body.Name)
	})
	quick(api, "GET settings", "Read the channel's settings", func(_ context.Context, in *OnChannel) (map[string]string, error) {
		return n.Settings(in.Channel)
	})
	quick(api, "POST settings", "Change a setting", func(ctx context.Context, in *withBody[setting]) (map[string]string, error) {
		return n.Set(ctx, in.Channel, in.Body.Key, in.Body.Value)
	})
	quick(api, "POST invites", "Make an invite", func(ctx context.Context, in *withBody[client.InviteOptions]) (client.Invite, error) {
		return n.Invite(ctx, in.Channel, in.Body)
	})
	long(api, "POST join", "Join a channel", func(w work, in *withBody[joining]) (client.Channel, error) {
		return n.Join(w.ctx, in.Body.Token, w.observe)
	})
	long(api, "POST recover", "Bring a restored account back", func(w work, in *withBody[recovering]) ([]client.Channel, error) {
		return n.Recover(w.ctx, in.Body.Provider, w.observe)
	})
	long(api, "POST recoveries", "Recover a channel whose validators are lost", func(w work, in *withBody[client.RecoverOptions]) (client.Recovery, error) {
		return n.RecoverChannel(w.ctx, in.Channel, in.Body, w.observe)
	})
	long(api, "POST recoveries/accept", "Follow the owner's recovery of a channel", func(w work, in *withBody[accepting]) (client.Channel, error) {
		return n.AcceptRecovery(w.ctx, in.Channel, in.Body.Token, in.Body.Force, w.observe)
	})
	quick(api, "GET members", "List the members", func(ctx context.Context, in *OnChannel) ([]client.Member, error) {
		return n.Members(ctx, in.Channel)
	})
	quick(api, "POST approvals", "Approve a candidate", func(ctx context.Context, in *AboutMember) (client.Member, error) {
		return n.Approve(ctx, in.Channel, in.Member)
	})
	quick(api, "POST permissions", "Grant and revoke permissions", func(ctx context.Context, in *permitting) (client.Member, error) {
		return n.Permit(ctx, in.Channel, in.Member, in.Body)
	})
	quick(api, "POST bond", "Post a bond", func(ctx context.Context, in *withBody[bonding]) (client.Member, error) {
		return n.PostBond(ctx, in.Channel, in.Body.Amount)
	})
	quick(api, "DELETE bond", "Withdraw the bond", func(ctx context.Context, in *OnChannel) (client.Member, error) {
		return n.WithdrawBond(ctx, in.Channel)
	})
}
