package api

import (
	"context"

	"github.com/surety-store/surety/client"
)

// AtAddress is the parameters of a request about a path of a service. huma needs it exported.
type AtAddress struct {
	OnChannel
	Address string `query:"address" doc:"SERVICE or SERVICE:/PATH"`
}

// ChangingName is the parameters that publishing and unpublishing share. huma needs it exported.
type ChangingName struct {
	AtAddress
	KeepOld bool `query:"keep_old" doc:"Leave the object that the address had in the service's bag"`
}

type publishing struct {
	ChangingName
	URI string `query:"uri"`
}

func (s *Server) routeServices(api *routes) {
	n := s.node
	long(api, "POST services", "Return the bag of a service to publish in, making it if need be", func(w work, in *AtAddress) (client.Bag, error) {
		return n.OpenService(w.ctx, in.Channel, in.Address, w.observe)
	})
	quick(api, "GET names", "List the names at and below an address, or all", func(_ context.Context, in *AtAddress) ([]client.Name, error) {
		return n.Names(in.Channel, in.Address)
	})
	long(api, "POST names", "Bind an address to an object on the channel", func(w work, in *publishing) (client.Publication, error) {
		return n.PublishAt(w.ctx, in.Channel, in.URI, in.Address, in.KeepOld, w.observe)
	})
	long(api, "DELETE names", "Free an address", func(w work, in *ChangingName) (client.NameChange, error) {
		return n.Unpublish(w.ctx, in.Channel, in.Address, in.KeepOld, w.observe)
	})
	long(api, "GET locate", "List the distributors' URLs for a URI or an address", func(w work, in *OnURI) (client.Whereabouts, error) {
		return n.Locate(w.ctx, in.Channel, in.URI, w.observe)
	})
}
