package p2p

import (
	"fmt"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
)

// No socket is opened: the addresses are only counted.
func TestStrangersLeaveRoomForMembers(t *testing.T) {
	joined := map[peer.ID]bool{}
	resources, err := newResourceManager(func(p peer.ID) bool { return joined[p] || strings.HasPrefix(string(p), "member") })
	check(t, err)
	defer resources.Close()
	from := func(ip string) multiaddr.Multiaddr { return multiaddr.StringCast(ip + "/tcp/1") }
	// call tries 100 connections. With no name, their handshakes never end.
	call := func(ip, name string) (taken []network.ConnManagementScope) {
		for i := range 100 {
			scope, err := resources.OpenConnection(network.DirInbound, true, from(strings.ReplaceAll(ip, "*", fmt.Sprint(i))))
			if err != nil {
				continue
			}
			if name == "" || scope.SetPeer(peer.ID(fmt.Sprint(name, i))) == nil {
				taken = append(taken, scope)
			} else {
				scope.Done()
			}
		}
		return taken
	}
	want := func(n int, ip, name string) []network.ConnManagementScope {
		t.Helper()
		taken := call(ip, name)
		if len(taken) != n {
			t.Fatalf("%d connections of %q from %s are taken, want %d", len(taken), name, ip, n)
		}
		return taken
	}

	silent := want(maxHandshakesPerSite, "/ip4/192.0.2.1", "")
	want(maxHandshakesPerSite, "/ip6/2001:db8::*", "")
	want(100, "/ip4/192.0.2.2", "member-a")
	silent[0].Done()
	want(1, "/ip4/192.0.2.1", "")

	want(maxStrangersPerSite, "/ip4/192.0.2.3", "stranger-a")
	joined["stranger-a0"] = true
	want(1, "/ip4/192.0.2.3", "stranger-b")
	want(100, "/ip4/192.0.2.3", "member-b")
	want(maxStrangers-maxStrangersPerSite, "/ip4/198.51.100.*", "stranger-c")
	want(100, "/ip4/192.0.2.4", "member-c")

	for len(call("/ip4/203.0.113.*", "")) > 0 {
	}
	if _, err := resources.OpenConnection(network.DirOutbound, true, from("/ip4/192.0.2.5")); err != nil {
		t.Fatalf("with every inbound handshake taken, it cannot dial: %v", err)
	}
}
