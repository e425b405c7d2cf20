package api

import (
	"github.com/surety-store/surety/client"
)

type importing struct {
	OnChannel
	Dir string `query:"dir" doc:"Absolute, on the node's machine"`
	Put bool   `query:"put" doc:"Also put it on the channel"`
}

func (s *Server) routeKachery(api *routes) {
	long(api, "POST kachery-import", "Take in a kachery store", func(w work, in *importing) (client.Import, error) {
		return s.node.ImportKachery(w.ctx, in.Channel, in.Dir, client.ImportOptions{Put: in.Put}, w.observe)
	})
}
