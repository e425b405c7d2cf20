package node

import (
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/p2p"
)

// boundFile lists the addresses that the node last listened on. Asked for any
// free port, it takes the same again if it can, so that its peers find it.
const boundFile = "listening"

var portPattern = regexp.MustCompile(`/(tcp|udp)/\d+`)

func (n *Node) listen() (*p2p.Host, error) {
	listen, err := parseAddrs(n.options.Config.Listen)
	if err != nil {
		return nil, err
	}
	announce, err := parseAddrs(n.options.Config.Announce)
	if err != nil {
		return nil, err
	}
	config := p2p.Config{Key: n.keys.Node, Listen: n.asLastTime(listen), Announce: announce, Log: n.log, Dialer: n.options.World.Dialer}
	host, err := p2p.NewHost(config)
	if err != nil && !slices.EqualFunc(config.Listen, listen, multiaddr.Multiaddr.Equal) {
		config.Listen = listen
		host, err = p2p.NewHost(config)
	}
	if err != nil {
		return nil, err
	}
	var bound strings.Builder
	for _, addr := range host.Listening() {
		bound.WriteString(addr.String() + "\n")
	}
	if err := durable.WriteFile(n.home.Path(boundFile), []byte(bound.String()), 0o600); err != nil {
		n.log.Warn("cannot remember the ports", "err", err)
	}
	return host, nil
}

// asLastTime replaces each port 0 with the port that the address last had.
func (n *Node) asLastTime(listen []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	saved, _ := os.ReadFile(n.home.Path(boundFile)) // without it, any port will do
	listen = slices.Clone(listen)
	for _, line := range strings.Fields(string(saved)) {
		anyPort := portPattern.ReplaceAllString(line, "/$1/0")
		i := slices.IndexFunc(listen, func(a multiaddr.Multiaddr) bool { return a.String() == anyPort })
		if last, err := multiaddr.NewMultiaddr(line); err == nil && i >= 0 {
			listen[i] = last
		}
	}
	return listen
}

func parseAddrs(typed []string) ([]multiaddr.Multiaddr, error) {
	var addrs []multiaddr.Multiaddr
	for _, s := range typed {
		addr, err := multiaddr.NewMultiaddr(strings.ToLower(text.Unwrap(s)))
		if err != nil {
			return nil, fault.Invalid.Errorf("%q is not a multiaddr\nwrite it like /ip4/0.0.0.0/tcp/4747 or /ip4/0.0.0.0/udp/4747/quic-v1", s)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}
