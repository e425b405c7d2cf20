package chain

import (
	"net"
	"slices"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// distant returns a loopback address that leads to target with a delay each way.
func distant(t testing.TB, target multiaddr.Multiaddr, delay time.Duration) multiaddr.Multiaddr {
	ln, err := manet.Listen(multiaddr.StringCast("/ip4/127.0.0.1/tcp/0"))
	check(t, err)
	t.Cleanup(func() { _ = ln.Close() })
	go func() {
		for in, err := ln.Accept(); err == nil; in, err = ln.Accept() {
			if out, err := manet.Dial(target); err != nil {
				_ = in.Close()
			} else {
				go copyLate(in, out, delay)
				go copyLate(out, in, delay)
			}
		}
	}()
	return ln.Multiaddr()
}

func copyLate(to, from net.Conn, delay time.Duration) {
	type packet struct {
		data []byte
		due  time.Time
	}
	wire := make(chan packet, 1024)
	go func() {
		defer close(wire)
		buf := make([]byte, 32<<10)
		for n, err := from.Read(buf); err == nil; n, err = from.Read(buf) {
			wire <- packet{slices.Clone(buf[:n]), time.Now().Add(delay)}
		}
	}()
	for p := range wire {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data)
	}
	_ = to.Close()
}
