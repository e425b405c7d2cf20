package node

import (
	"strings"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/p2p"
)

func TestOnlyProviderIsToldWhichPortsToOpen(t *testing.T) {
	x := examination{channel: client.Channel{Role: string(bond.RoleProvider), Providers: 1, Reachable: 1}}
	for _, addr := range []string{"/ip4/0.0.0.0/tcp/5000", "/ip6/::/tcp/5000", "/ip4/0.0.0.0/udp/5001/quic-v1"} {
		x.listening = append(x.listening, multiaddr.StringCast(addr))
	}
	for code, inbound := range map[string][]p2p.Trial{"inbound-untested": nil, "no-inbound": {{Reached: false}}} {
		x.Inbound = inbound
		found := x.findings()
		if len(found) != 1 || found[0].Code != code || found[0].Problem != (inbound != nil) ||
			!strings.Contains(found[0].Advice, "forward TCP port 5000 and UDP port 5001,") {
			t.Errorf("want %s, got %+v", code, found)
		}
	}
	if x.Inbound = []p2p.Trial{{Reached: true}}; len(x.findings()) > 0 {
		t.Errorf("with its port open: %+v", x.findings())
	}
}
