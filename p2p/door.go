package p2p

import (
	"errors"
	"maps"
	"net/netip"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
)

// Limits on inbound connections that are not known to be a member's. Keys are
// free, so only addresses can keep one stranger from taking every place.
const (
	maxHandshakesPerSite = 32
	maxStrangersPerSite  = 32
	maxStrangers         = 128
)

var errCrowded = errors.New("too many connections of strangers")

// door is a resource manager that also counts its visitors.
type door struct {
	network.ResourceManager
	isMember func(peer.ID) bool

	mu       sync.Mutex
	visitors map[*visitor]peer.ID // "" during the handshake
}

// visitor is an inbound connection.
type visitor struct {
	network.ConnManagementScope
	door *door
	site site
}

// site is where a connection comes from. TCP counts apart, since it cannot come from a forged address.
type site struct {
	prefix netip.Prefix // not valid on loopback, where a proxy may speak for everyone
	tcp    bool
}

func siteAt(addr multiaddr.Multiaddr, tcp bool) site {
	ip := ipOf(addr)
	if ip.IsLoopback() {
		return site{}
	}
	bits := ipv6Site
	if ip.Is4() {
		bits = ipv4Site
	}
	prefix, _ := ip.Prefix(bits)
	return site{prefix, tcp}
}

func (d *door) OpenConnection(dir network.Direction, usesFD bool, addr multiaddr.Multiaddr) (network.ConnManagementScope, error) {
	scope, err := d.ResourceManager.OpenConnection(dir, usesFD, addr)
	if err != nil || dir != network.DirInbound {
		return scope, err
	}
	v := &visitor{scope, d, siteAt(addr, usesFD)}
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, near := d.count(v.site, false); near >= maxHandshakesPerSite {
		scope.Done()
		return nil, errCrowded
	}
	d.visitors[v] = ""
	return v, nil
}

// count returns how many visitors are, or are not, past their handshakes: all, and those of a site.
func (d *door) count(s site, known bool) (all, near int) {
	for v, p := range d.visitors {
		if known == (p != "") {
			if all++; v.site == s && s.prefix.IsValid() {
				near++
			}
		}
	}
	return all, near
}

func (v *visitor) SetPeer(p peer.ID) error {
	if d := v.door; d.isMember(p) {
		d.forget(v)
	} else if !d.seat(v, p) {
		d.forgetMembers() // who have joined since they came
		if !d.seat(v, p) {
			return errCrowded
		}
	}
	return v.ConnManagementScope.SetPeer(p)
}

func (v *visitor) Done() {
	v.door.forget(v)
	v.ConnManagementScope.Done()
}

// seat reports whether there is a place for a stranger.
func (d *door) seat(v *visitor, p peer.ID) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if all, near := d.count(v.site, true); all >= maxStrangers || near >= maxStrangersPerSite {
		return false
	}
	if _, open := d.visitors[v]; open {
		d.visitors[v] = p
	}
	return true
}

func (d *door) forget(v *visitor) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.visitors, v)
}

func (d *door) forgetMembers() {
	d.mu.Lock()
	visitors := maps.Clone(d.visitors)
	d.mu.Unlock()
	for v, p := range visitors {
		if p != "" && d.isMember(p) {
			d.forget(v)
		}
	}
}
