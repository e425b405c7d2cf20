package api

import (
	"context"

	"github.com/surety-store/surety/client"
)

type (
	registering struct {
		OnChannel
		Peer []string `query:"peer,explode" doc:"One peer's ID or multiaddrs"`
	}
	unregistering struct {
		OnChannel
		Peer string `query:"peer"`
	}
	findingHolders struct {
		OnChannel
		URI string `query:"uri" doc:"Without it, all active providers"`
	}
	puttingFromIPFS struct {
		OnChannel
		URI  string   `query:"uri" doc:"A CID, with or without a path"`
		From []string `query:"from,explode" doc:"One peer's multiaddrs, or its ID if they are registered"`
		Name string   `query:"name"`
		Bag  string   `query:"bag"`
	}
)

func (s *Server) routeIPFS(api *routes) {
	n := s.node
	quick(api, "GET ipfs/peers", "List the registered IPFS peers", func(ctx context.Context, in *OnChannel) ([]client.IPFSPeer, error) {
		return n.IPFSPeers(ctx, in.Channel)
	})
	quick(api, "POST ipfs/peers", "Register an IPFS peer as a reader", func(ctx context.Context, in *registering) (client.IPFSPeer, error) {
		return n.RegisterPeer(ctx, in.Channel, in.Peer)
	})
	quick(api, "DELETE ipfs/peers", "Unregister an IPFS peer", func(ctx context.Context, in *unregistering) (client.IPFSPeer, error) {
		return n.UnregisterPeer(ctx, in.Channel, in.Peer)
	})
	quick(api, "GET ipfs/addrs", "List the addresses at which an IPFS client can fetch", func(ctx context.Context, in *findingHolders) ([]string, error) {
		return n.IPFSAddrs(ctx, in.Channel, in.URI)
	})
	long(api, "POST ipfs/put", "Have the holders fetch a CID from an IPFS peer", func(w work, in *puttingFromIPFS) (client.File, error) {
		return n.PutFromIPFS(w.ctx, in.Channel, in.URI, client.IPFSPutOptions{From: in.From, Name: in.Name, Bag: in.Bag}, w.observe)
	})
}
