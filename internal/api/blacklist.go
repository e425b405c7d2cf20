package api

import (
	"context"

	"github.com/surety-store/surety/client"
)

type (
	unlisting struct {
		OnChannel
		ChannelWide bool `query:"channel_wide" doc:"The channel's list, and not this account's"`
		Body        uriList
	}
	blacklisting struct {
		OnChannel
		ChannelWide bool   `query:"channel_wide" doc:"The channel's list, and not this account's"`
		Reason      string `query:"reason" doc:"Whoever is refused reads it"`
		Body        uriList
	}
)

func (s *Server) routeBlacklists(api *routes) {
	n := s.node
	quick(api, "GET blacklists", "List the entries of all blacklists", func(ctx context.Context, in *OnChannel) ([]client.Blacklisted, error) {
		return n.Blacklists(ctx, in.Channel)
	})
	long(api, "POST blacklist-add", "Put content on a blacklist", func(w work, in *blacklisting) (client.BlacklistChange, error) {
		return n.AddToBlacklist(w.ctx, in.Channel, in.Body.URIs, client.BlacklistOptions{ChannelWide: in.ChannelWide, Reason: in.Reason}, w.observe)
	}, listing)
	long(api, "POST blacklist-remove", "Take content off a blacklist", func(w work, in *unlisting) (client.BlacklistChange, error) {
		return n.RemoveFromBlacklist(w.ctx, in.Channel, in.Body.URIs, client.BlacklistOptions{ChannelWide: in.ChannelWide}, w.observe)
	}, listing)
	long(api, "POST blacklist-erase", "Destroy this node's copy of what its own blacklist forbids", func(w work, in *OnURI) (client.File, error) {
		return n.EraseBlacklisted(w.ctx, in.Channel, in.URI, w.observe)
	})
}
