// Package p2p connects the nodes of a channel: one libp2p host for each node
// and, for each channel on it, streams, a DHT and gossip that only members
// can use. It learns who is a member from a Roster, and knows nothing of files
// or bonds.
package p2p

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	golog "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/gologshim"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// protocolRoot starts the ID of every protocol. It is the only ID that the
	// host lists to its peers, so a stranger cannot learn its channels.
	protocolRoot = "/surety/"
	// streamWindow is the most that a stream's window grows to, as it is read. Half
	// of it may be unused, and the rest must hold all that a download asks ahead.
	streamWindow = 32 << 20
	// keepAlive is how long a TCP connection may be silent before it is pinged.
	keepAlive = 5 * time.Second
)

// Config describes a host.
type Config struct {
	Key      ed25519.PrivateKey
	Listen   []multiaddr.Multiaddr // TCP, QUIC or WebSocket; there is no default
	Announce []multiaddr.Multiaddr // further addresses at which peers can reach it
	Log      *slog.Logger          // nil for none
	// Dialer makes the TCP connections; nil for the system's. Simulations use it to shape links.
	Dialer Dialer

	visiting peer.ID       // the one peer of a Visit, who has a member's limits
	tcp      libp2p.Option // in place of the system's TCP, for tests in virtual time
}

// Dialer is what a net.Dialer does.
type Dialer interface {
	DialContext(ctx context.Context, network, address string) (net.Conn, error)
}

// Host is a node's identity and connections, shared by all of its channels.
// Its methods are safe for concurrent use.
type Host struct {
	inner    host.Host
	addrs    *ownAddrs
	dialer   Dialer
	confined bool
	visiting peer.ID
	relay    *relay.Relay
	puncher  *holepunch.Service // nil if the host does not listen
	log      *slog.Logger
	tasks    *tasks

	mu       sync.RWMutex
	channels map[string]*Channel
	handlers map[protocol.ID]network.StreamHandler
	dials    map[peer.ID]*dial
}

// NewHost listens on every address in cfg.Listen, or fails, but does without
// /ip6/:: on a machine that has no IPv6. If they are all loopback addresses,
// the host dials only loopback addresses.
//
// It also silences the libp2p libraries in this process, unless
// GOLOG_LOG_LEVEL asks for their logs.
func NewHost(cfg Config) (*Host, error) {
	silenceLibraries()
	return newHostWithin(cfg, onlyLoopback(cfg.Listen))
}

func newHostWithin(cfg Config, confined bool) (*Host, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(cfg.Key)
	if err != nil {
		return nil, fault.Invalid.Errorf("node key: %w", err)
	}
	h := &Host{
		addrs:    &ownAddrs{announce: slices.Clone(cfg.Announce)},
		dialer:   cmp.Or[Dialer](cfg.Dialer, new(net.Dialer)),
		confined: confined,
		visiting: cfg.visiting,
		log:      cfg.Log,
		tasks:    newTasks(),
		channels: map[string]*Channel{},
		handlers: map[protocol.ID]network.StreamHandler{},
		dials:    map[peer.ID]*dial{},
	}
	if h.log == nil {
		h.log = slog.New(slog.DiscardHandler)
	}
	if h.inner, err = h.build(key, cfg); err != nil {
		return nil, fmt.Errorf("start the network: %w", err)
	}
	if err := h.start(cfg.Listen); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Host) start(listen []multiaddr.Multiaddr) (err error) {
	h.addrs.attach(h.inner.Network())
	h.inner.Network().Notify(&network.NotifyBundle{ConnectedF: h.onConnect})
	h.inner.SetStreamHandlerMatch(protocolRoot, func(id protocol.ID) bool { return h.handler(id) != nil }, h.dispatch)
	if err := h.noteSightings(); err != nil {
		return err
	}
	if h.relay, err = h.startRelay(); err != nil {
		return err
	}
	for _, addr := range listen {
		if err := h.listen(addr); err != nil {
			return err
		}
	}
	if len(h.addrs.outside()) > 0 {
		h.puncher, err = h.startPunching()
	}
	return err
}

func (h *Host) build(key crypto.PrivKey, cfg Config) (host.Host, error) {
	gating, err := gater{h.confined, h.isMember}.option()
	if err != nil {
		return nil, err
	}
	resources, err := newResourceManager(h.isMember)
	if err != nil {
		return nil, err
	}
	conns, err := connmgr.NewConnManager(keptConns, trimConnsAt)
	if err != nil {
		return nil, errors.Join(err, resources.Close())
	}
	muxer := *yamux.DefaultTransport
	muxer.MaxStreamWindowSize = streamWindow
	muxer.KeepAliveInterval = keepAlive
	if cfg.tcp == nil {
		// With SO_REUSEPORT, two nodes could bind one port and split its callers.
		cfg.tcp = libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport(),
			tcp.WithDialerForAddr(func(multiaddr.Multiaddr) (tcp.ContextDialer, error) { return h.dialer, nil }))
	}
	inner, err := libp2p.New(
		libp2p.Identity(key),
		libp2p.UserAgent("surety"),
		libp2p.NoListenAddrs,
		cfg.tcp,
		libp2p.Transport(newWebSocket),
		libp2p.Transport(quic.NewTransport),
		libp2p.Security(tls.ID, newSecure),
		libp2p.Muxer(yamux.ID, &muxer),
		libp2p.SwarmOpts(swarm.WithDialRanker(tcpFirst)),
		// These detectors take a few dead peers for a dead network.
		libp2p.UDPBlackHoleSuccessCounter(nil),
		libp2p.IPv6BlackHoleSuccessCounter(nil),
		libp2p.ResourceManager(resources),
		libp2p.ConnectionManager(conns),
		libp2p.AddrsFactory(func([]multiaddr.Multiaddr) []multiaddr.Multiaddr { return h.addrs.told() }),
		libp2p.DisableIdentifyAddressDiscovery(),
		libp2p.EnableRelay(),
		libp2p.DisableMetrics(),
		libp2p.Ping(false),
		gating,
	)
	if err != nil {
		return nil, errors.Join(err, conns.Close(), resources.Close())
	}
	return inner, nil
}

func (h *Host) listen(addr multiaddr.Multiaddr) error {
	if !isTCP(addr) && !isQUIC(addr) && !isWebSocket(addr) {
		return fault.Invalid.Errorf("cannot listen on %q: give an address like /ip4/0.0.0.0/tcp/PORT, /ip4/0.0.0.0/udp/PORT/quic-v1 or /ip4/0.0.0.0/tcp/443/tls/ws", addr)
	}
	// Listen would go on while any one address works, and drop the causes.
	err := h.swarm().AddListenAddr(addr)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fault.Other.Errorf("cannot listen on %s: %w; stop the program that has the port, or choose another", addr, syscall.EADDRINUSE)
	case errors.Is(err, syscall.EACCES):
		return fault.Other.Errorf("cannot listen on %s: %w; a port below 1024 needs `setcap cap_net_bind_service=+ep` on the program", addr, syscall.EACCES)
	case addr[0].String() == "/ip6/::" && (errors.Is(err, syscall.EAFNOSUPPORT) || errors.Is(err, syscall.EADDRNOTAVAIL)):
		h.log.Info("this machine has no IPv6", "address", addr)
	case err != nil:
		return fault.Other.Errorf("cannot listen on %s: %w", addr, err)
	}
	return nil
}

// silenceLibraries leaves only the last words of a crash.
func silenceLibraries() {
	if os.Getenv("GOLOG_LOG_LEVEL") != "" {
		return
	}
	gologshim.SetDefaultHandler(slog.DiscardHandler)
	golog.SetupLogging(golog.Config{Format: golog.PlaintextOutput, Stderr: true, Level: golog.LevelPanic})
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true") // its only switch
}

// IDOf returns the ID of the host that has this key. It panics if key is not
// of Ed25519's length.
func IDOf(key ed25519.PrivateKey) peer.ID {
	private, err := crypto.UnmarshalEd25519PrivateKey(key)
	if err != nil {
		panic(err)
	}
	id, err := peer.IDFromPrivateKey(private)
	if err != nil {
		panic(err)
	}
	return id
}

// ID returns the host's peer ID.
func (h *Host) ID() peer.ID { return h.inner.ID() }

// Addrs returns the addresses that peers can dial, without a /p2p part.
func (h *Host) Addrs() []multiaddr.Multiaddr { return h.inner.Addrs() }

// Listening returns the addresses as bound: 0.0.0.0 is kept, port 0 is not.
func (h *Host) Listening() []multiaddr.Multiaddr { return h.addrs.bound() }

// Connected reports whether the host has a connection to p.
func (h *Host) Connected(p peer.ID) bool {
	return h.inner.Network().Connectedness(p) == network.Connected
}

// Knock opens a stream to a protocol that to serves with HandleOpen. This
// host need not be in the channel. Failure is fault.Unavailable.
func (h *Host) Knock(ctx context.Context, channel string, to peer.AddrInfo, name string) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if err := h.connect(ctx, to.ID, to.Addrs); err != nil {
		return nil, unreachable(to.ID, err)
	}
	return h.newStream(ctx, to.ID, protocolID(channel, name))
}

// NoChannel is Knock's channel for a protocol of the host itself.
const NoChannel = "node"

// HandleOpen serves a protocol that belongs to no channel, to anyone, at the
// rate that a channel's open protocols have. Close waits for fn.
func (h *Host) HandleOpen(name string, fn func(network.Stream)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.handlers[protocolID(NoChannel, name)] = h.forAnyone(fn)
}

func (h *Host) forAnyone(fn network.StreamHandler) network.StreamHandler {
	knocks := newKnockLimiter()
	return h.untilClosed(func(s network.Stream) {
		if knocks.Allow(siteOf(s)) {
			fn(s)
		} else {
			_ = s.ResetWithError(network.StreamRateLimited)
		}
	})
}

func (h *Host) untilClosed(fn network.StreamHandler) network.StreamHandler {
	return func(s network.Stream) {
		if !h.tasks.enter() {
			_ = s.ResetWithError(network.StreamShutdown)
			return
		}
		defer h.tasks.leave()
		fn(s)
	}
}

// Close closes the host's channels and connections, and frees its ports.
func (h *Host) Close() error {
	h.tasks.cancel()
	var errs []error
	for _, c := range h.openChannels() {
		errs = append(errs, c.Close())
	}
	if h.relay != nil {
		errs = append(errs, h.relay.Close())
	}
	errs = append(errs, h.inner.Close())
	if h.puncher != nil { // it waits for its streams
		errs = append(errs, h.puncher.Close())
	}
	h.tasks.wait()
	return errors.Join(errs...)
}

func (h *Host) openChannels() []*Channel {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return slices.DeleteFunc(slices.Collect(maps.Values(h.channels)), func(c *Channel) bool { return c == nil })
}

// isMember reports whether p is in any of the host's channels.
func (h *Host) isMember(p peer.ID) bool {
	return p != "" && p == h.visiting || slices.ContainsFunc(h.openChannels(), func(c *Channel) bool { return c.roster.IsMember(p) })
}

func (h *Host) handler(id protocol.ID) network.StreamHandler {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.handlers[id]
}

func (h *Host) dispatch(s network.Stream) {
	if fn := h.handler(s.Protocol()); fn != nil {
		fn(s)
	} else {
		_ = s.ResetWithError(network.StreamShutdown)
	}
}

func protocolID(channel, name string) protocol.ID {
	return protocol.ID(protocolRoot + channel + "/" + name)
}
