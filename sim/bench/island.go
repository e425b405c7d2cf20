package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/surety-store/surety/sim/internal/link"
)

// proxyBuffer lets 670 MB a second through a round trip of 200 ms.
const proxyBuffer = 64 << 20

// island is a network namespace with only loopback, where some ports lead through
// a proxy to the same ports outside. So whatever addresses a node there learns,
// it has no way round the proxy.
type island struct {
	*namespace
	proxy  *link.Proxy
	tunnel *tunnel // behind the proxy; may be nil
}

// distance is a round trip, and where its delay is added: to packets, or else in the proxy.
type distance struct {
	trip    time.Duration
	packets bool
}

// addFarReader puts the channel's reader on an island, a round trip from the providers.
func (s *surety) addFarReader(ctx context.Context, d distance) (*island, error) {
	ns, err := newNamespace(ctx)
	if err != nil {
		return nil, err
	}
	far := &island{namespace: ns, proxy: &link.Proxy{Delay: d.trip / 2, Buffer: proxyBuffer}}
	if d.packets {
		far.proxy = &link.Proxy{Buffer: plainBuffer}
		far.tunnel, err = newTunnel(ctx, d.trip/2)
	}
	for _, n := range s.providers {
		err = errors.Join(err, far.reach(n.Port))
	}
	if err == nil {
		s.reader, err = s.add(ctx, "reader", "member", far.within)
	}
	if err != nil {
		far.close()
		return nil, err
	}
	return far, nil
}

func (i *island) reach(port int) (err error) {
	address := fmt.Sprint("127.0.0.1:", port)
	target := address
	if i.tunnel != nil {
		if target, err = i.tunnel.reach(port); err != nil {
			return err
		}
	}
	return i.do(func() error {
		l, err := net.Listen("tcp4", address)
		if err == nil {
			i.proxy.Forward(l, target)
		}
		return err
	})
}

// carrying returns a step that fails unless so many bytes reach the island during a download.
func (i *island) carrying(bytes int64, download func() error) func() error {
	return func() error {
		before := i.proxy.Returned()
		if err := download(); err != nil {
			return err
		} else if crossed := i.proxy.Returned() - before; crossed < bytes {
			return fmt.Errorf("only %d of its %d bytes came through the proxy", crossed, bytes)
		}
		return nil
	}
}

func (i *island) close() {
	if i.proxy.Close(); i.tunnel != nil {
		i.tunnel.close()
	}
	i.namespace.close()
}
