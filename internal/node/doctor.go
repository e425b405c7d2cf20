package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/admit"
	"github.com/surety-store/surety/p2p"
)

// clockSlack is how far a clock may be off before it is worth a word.
const clockSlack = time.Minute

// Diagnose tests a channel's network from this node.
func (n *Node) Diagnose(ctx context.Context, on string) (client.Diagnosis, error) {
	c, err := n.channel(on)
	if err != nil {
		return client.Diagnosis{}, err
	}
	x := examination{Survey: c.net.Survey(ctx), listening: n.host.Listening(), confined: true}
	if x.channel, err = n.describe(c); err != nil {
		return client.Diagnosis{}, err
	}
	for _, addr := range x.listening {
		x.confined = x.confined && manet.IsIPLoopback(addr)
	}
	d := client.Diagnosis{Inbound: describeTrials(x.Inbound), Peers: []client.Route{}, Findings: x.findings()}
	d.OK = !slices.ContainsFunc(d.Findings, func(f client.Finding) bool { return f.Problem })
	for _, r := range x.Routes {
		d.Peers = append(d.Peers, client.Route{
			Node: r.Peer.String(), Provider: r.Hub, Via: cmp.Or(string(r.Transport), "none"), Addr: r.Addr.String(),
			Relay: r.Through.String(), Since: r.Since.UTC(), Trials: describeTrials(r.Trials),
		})
	}
	return d, ctx.Err()
}

func describeTrials(trials []p2p.Trial) []client.Trial {
	described := []client.Trial{}
	for _, t := range trials {
		described = append(described, client.Trial{Addr: t.Addr.String(), Reached: t.Reached, Failure: t.Failure})
	}
	return described
}

// examination draws findings from a survey.
type examination struct {
	p2p.Survey
	channel   client.Channel
	listening []multiaddr.Multiaddr
	confined  bool
}

func (x examination) findings() []client.Finding {
	found := []client.Finding{}
	add := func(code string, problem bool, advice, format string, args ...any) {
		found = append(found, client.Finding{Code: code, Problem: problem, What: fmt.Sprintf(format, args...), Advice: advice})
	}
	var providers, connected, relays int
	for _, r := range x.Routes {
		if r.Hub {
			providers++
		}
		if r.Hub && r.Transport != "" {
			connected++
		}
		if r.Reserved {
			relays++
		}
	}
	if x.confined {
		add("loopback", false, "to reach other machines, listen on /ip4/0.0.0.0/tcp/4747",
			"this node listens only on loopback, so it dials only nodes on this machine")
	}
	switch {
	case providers > 0 && connected == 0:
		add("no-provider", true, "check that they run, and that one has its port open; "+admit.WebSocketAdvice,
			"this node reaches none of the channel's other providers")
	case haltedBy(x.channel, x.Routes):
		add("ledger-halted", true, "start the providers that are down, or mend the network between them",
			"this node reaches %d of %d providers, too few for the ledger: reads work, and writes fail", x.channel.Reachable, x.channel.Providers)
	}
	for _, r := range x.Routes {
		if r.Hub && r.Transport == "" && connected > 0 {
			add("provider-down", true, "run `surety doctor` there, or start its node", "provider %s cannot be reached, directly or through a relay", r.Peer)
		}
		if r.Hub && r.Transport == p2p.Relay {
			add("relayed", false, "it is faster if either side opens its port", "traffic with provider %s goes through provider %s", r.Peer, r.Through)
		}
		if r.ClockAhead.Abs() > clockSlack {
			add("clock", false, "turn on NTP on both machines: an hour apart, they cannot connect",
				"the clocks of this node and of provider %s are %s apart", r.Peer, r.ClockAhead.Abs().Round(time.Second))
		}
	}
	switch {
	case len(x.Inbound) == 0:
		add("inbound-untested", false, x.portAdvice(), "no node could be asked to dial this one, so it is not known whether other machines can")
	case !slices.ContainsFunc(x.Inbound, func(t p2p.Trial) bool { return t.Reached }):
		add("no-inbound", relays == 0, x.portAdvice(), "no peer could dial this node, so others reach it by hole punching or a relay; providers that relay for it: %d", relays)
	}
	switch tcp, quic, web := x.blocked(p2p.TCP), x.blocked(p2p.QUIC), x.works(p2p.WebSocket); {
	case tcp && web && !x.works(p2p.QUIC):
		add("websocket-only", false, "it is faster if the firewall lets this node out on the providers' other ports", "only WebSocket gets out of this network")
	case quic && x.works(p2p.TCP):
		add("no-udp", false, "let UDP out here, and in at the providers: hole punching needs it", "no provider answers over UDP, though TCP works")
	}
	return found
}

// portAdvice says how to let other machines in.
func (x examination) portAdvice() string {
	var ports []string
	for _, addr := range x.listening {
		for _, c := range addr {
			if c.Code() == multiaddr.P_TCP || c.Code() == multiaddr.P_UDP {
				ports = append(ports, strings.ToUpper(c.Protocol().Name)+" port "+c.Value())
			}
		}
	}
	slices.Sort(ports)
	open := "open or forward " + cmp.Or(strings.Join(slices.Compact(ports), " and "), "a port to listen on")
	if x.channel.Role != string(bond.RoleProvider) {
		return "nothing, unless transfers are slow: then " + open
	}
	return open + ", and behind a router put its address under announce in config.toml"
}

func (x examination) trials(over p2p.Transport) (tried, reached int) {
	for _, r := range x.Routes {
		for _, t := range r.Trials {
			if t.Transport == over {
				if tried++; t.Reached {
					reached++
				}
			}
		}
	}
	return tried, reached
}

func (x examination) works(over p2p.Transport) bool {
	_, reached := x.trials(over)
	return reached > 0
}

func (x examination) blocked(over p2p.Transport) bool {
	tried, reached := x.trials(over)
	return tried > 0 && reached == 0
}

// haltedBy reports whether the providers in reach are too few for the ledger.
func haltedBy(c client.Channel, routes []p2p.Route) bool {
	if c.Senior == "" {
		return 3*c.Reachable <= 2*c.Providers
	}
	return slices.ContainsFunc(routes, func(r p2p.Route) bool { return r.Peer.String() == c.Senior && r.Transport == "" })
}
