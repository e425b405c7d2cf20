package node

import (
	"sync"

	"github.com/surety-store/surety/internal/gateway"
)

// gatewayCacheDir has the version of the cache's layout in its name.
const gatewayCacheDir = "gateway-cache-1"

// ListenGateway binds the gateway that the configuration asks for. It returns nil if there is none.
func (n *Node) ListenGateway() (*gateway.Server, error) {
	c := n.options.Config
	if c.Gateway == "" {
		return nil, nil
	}
	if _, err := gatewayBase(c.GatewayURL); err != nil {
		return nil, err
	}
	if _, err := n.matching(c.GatewayChannel); err != nil {
		n.log.Warn("the gateway serves nothing until this node joins its channel", "err", err)
	}
	var served sync.Map // *channel to *gateway.Channel
	return gateway.Listen(gateway.Config{
		Address: c.Gateway, Cert: c.GatewayCert, Key: c.GatewayKey, Domain: c.GatewayDomain,
		CacheDir: n.home.Path(gatewayCacheDir), CacheSize: c.GatewayCache.Bytes, Store: n.store, Log: n.log,
		Channels: func() (channels []*gateway.Channel) {
			meant, _ := n.matching(c.GatewayChannel)
			for _, c := range meant {
				one, known := served.Load(c)
				if !known {
					one, _ = served.LoadOrStore(c, &gateway.Channel{
						ID: c.id, Account: n.account, Ledger: c.ledger, Peering: c.peering, Feeds: c.feeds.Service, Meter: c.meter,
						Belongs: func() error { return n.belongs(c) },
					})
				}
				channels = append(channels, one.(*gateway.Channel))
			}
			return channels
		},
	})
}
