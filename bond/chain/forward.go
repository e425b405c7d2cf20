package chain

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"sync"
	"time"

	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/consensus"
	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/evidence"
	cmtp2p "github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"
	"github.com/cometbft/cometbft/version"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/p2p"
)

const (
	ledgerProtocol = "ledger/1"
	// hello is the byte with which each side agrees to a link.
	hello = 1
	// linkTimeout bounds the dial, and then the exchange of hellos.
	linkTimeout = 10 * time.Second
	// crossWindow is how long after a dial one from the other side counts as
	// simultaneous. Later it means that the other side has lost the link.
	crossWindow = 2 * time.Second
	// maxLinks bounds a provider's followers. Each costs buffers and ten goroutines.
	maxLinks = 256
)

// forwarder pipes CometBFT's connections through libp2p streams, one link to a peer.
type forwarder struct {
	net       *p2p.Channel
	chain     *Chain
	loopback  *loopback
	transport *cmtp2p.MultiplexTransport
	sw        *cmtp2p.Switch
	moved     *signal // fired when a link ends or a peer tells its height

	mu    sync.Mutex
	links map[peer.ID]*link
}

type link struct {
	id       cmtp2p.ID
	outbound bool
	since    time.Time
	cut      context.CancelFunc
	done     chan struct{} // closed once CometBFT has let go of the peer
}

func newForwarder(c *Chain, e *engine, ch *p2p.Channel) (*forwarder, error) {
	key := cmtp2p.NodeKey{PrivKey: cmted.PrivKey(c.cfg.Node)}
	if id, err := cometID(ch.Self()); err != nil || id != key.ID() {
		return nil, errors.New("the node key is not that of the channel's host")
	}
	cfg := config.DefaultP2PConfig()
	cfg.AllowDuplicateIP = true
	cfg.FlushThrottleTimeout = 500 * time.Microsecond
	cfg.MaxNumInboundPeers = 2 * maxLinks // claim keeps the limit, and spares providers
	info := cmtp2p.DefaultNodeInfo{
		ProtocolVersion: cmtp2p.NewProtocolVersion(version.P2PProtocol, version.BlockProtocol, bond.Version),
		DefaultNodeID:   key.ID(),
		ListenAddr:      anyLoopbackPort, // required, and of no use to a peer
		Network:         e.chainID,
		Moniker:         "surety",
		Channels: []byte{
			consensus.StateChannel, consensus.DataChannel, consensus.VoteChannel,
			consensus.VoteSetBitsChannel, evidence.EvidenceChannel,
		},
	}
	f := &forwarder{net: ch, chain: c, loopback: newLoopback(), moved: &e.reactor.moved, links: map[peer.ID]*link{}}
	connCfg := cmtp2p.MConnConfig(cfg)
	connCfg.PingInterval, connCfg.PongTimeout = 20*time.Second, 15*time.Second
	f.transport = cmtp2p.NewMultiplexTransport(info, key, connCfg)
	cmtp2p.MultiplexTransportConnFilters(f.loopback.filter)(f.transport)
	cmtp2p.MultiplexTransportFilterTimeout(time.Hour)(f.transport) // the filter keeps its own time
	f.sw = cmtp2p.NewSwitch(cfg, f.transport, cmtp2p.SwitchPeerFilters(f.filterPeer))
	f.sw.SetLogger(logger{chain: c, session: e.log.session, quiet: true})
	f.sw.SetNodeInfo(info)
	f.sw.SetNodeKey(&key)
	f.sw.SetAddrBook(noAddrBook{})
	f.sw.AddReactor("CONSENSUS", e.reactor)
	f.sw.AddReactor("EVIDENCE", e.evidence)
	return f, f.loopback.listen(f.transport, key.ID())
}

func (f *forwarder) close() { _ = f.transport.Close() }

// cometID derives CometBFT's name for a node from its peer ID.
func cometID(p peer.ID) (cmtp2p.ID, error) {
	key, err := p.ExtractPublicKey()
	if err != nil {
		return "", err
	}
	raw, err := key.Raw()
	if err != nil || len(raw) != cmted.PubKeySize {
		return "", fmt.Errorf("node %s has no Ed25519 key", p)
	}
	return cmtp2p.PubKeyToID(cmted.PubKey(raw)), nil
}

// filterPeer admits only a key that has a link, so that a member cannot bring
// a stranger in through its own stream.
func (f *forwarder) filterPeer(_ cmtp2p.IPeerSet, p cmtp2p.Peer) error {
	for _, l := range f.snapshot() {
		if l.id == p.ID() {
			return nil
		}
	}
	return errors.New("no link to this key")
}

func (f *forwarder) snapshot() map[peer.ID]*link {
	f.mu.Lock()
	defer f.mu.Unlock()
	return maps.Clone(f.links)
}

// height returns the last block that the peer on l says it has, if it has said.
func (f *forwarder) height(l *link) (bond.Height, bool) {
	p := f.sw.Peers().Get(l.id)
	if p == nil {
		return 0, false
	}
	state, ok := p.Get(types.PeerStateKey).(*consensus.PeerState)
	if !ok {
		return 0, false
	}
	next := state.GetHeight()
	return bond.Height(next - 1), next > 0
}

// connect opens a link and returns when it has ended.
func (f *forwarder) connect(ctx context.Context, to peer.ID) error {
	dialCtx, cancel := context.WithTimeout(ctx, linkTimeout)
	defer cancel()
	s, err := f.net.Open(dialCtx, to, ledgerProtocol)
	if err != nil {
		return err
	}
	return f.hold(ctx, s, true, func(ctx context.Context, l *link) error {
		if err := sayHello(s); err != nil {
			return err
		}
		if err := hearHello(s); err != nil {
			return err
		}
		var piping sync.WaitGroup
		err := f.loopback.invite(
			func(addr net.Addr) error { return f.sw.DialPeerWithAddress(cmtp2p.NewNetAddress(l.id, addr)) },
			func(conn net.Conn) { piping.Go(func() { pipe(ctx, s, conn) }) },
		)
		if err != nil {
			l.cut()
		}
		piping.Wait()
		return err
	})
}

// accept serves a link that a member opened.
func (f *forwarder) accept(ctx context.Context, s network.Stream) {
	if hearHello(s) != nil {
		_ = s.Reset()
		return
	}
	err := f.hold(ctx, s, false, func(ctx context.Context, _ *link) error {
		if err := sayHello(s); err != nil {
			return err
		}
		conn, err := f.loopback.dial(ctx)
		if err == nil {
			pipe(ctx, s, conn)
		}
		return err
	})
	f.chain.cfg.Log.Debug("inbound ledger link ended", "peer", s.Conn().RemotePeer(), "err", err)
}

// hold makes s the link to its peer while use runs, and then resets it.
func (f *forwarder) hold(ctx context.Context, s network.Stream, outbound bool, use func(context.Context, *link) error) error {
	ctx, cut := context.WithCancel(ctx)
	defer cut()
	context.AfterFunc(ctx, func() { _ = s.Reset() })
	remote := s.Conn().RemotePeer()
	id, err := cometID(remote)
	if err != nil {
		return err
	}
	l := &link{id: id, outbound: outbound, since: time.Now(), cut: cut, done: make(chan struct{})}
	old, err := f.claim(remote, l)
	if err != nil {
		return err
	}
	defer f.release(remote, l)
	if old != nil {
		old.cut()
		<-old.done
	}
	return use(ctx, l)
}

// claim makes l the link to remote, and returns the one that it replaces. Of
// two links dialled at once, both sides keep that of the lesser peer ID.
func (f *forwarder) claim(remote peer.ID, l *link) (old *link, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch old = f.links[remote]; {
	case old == nil && len(f.links) >= maxLinks && !l.outbound && !f.isProvider(remote):
		return nil, fmt.Errorf("at the limit of %d links", maxLinks)
	case old != nil && l.outbound,
		old != nil && old.outbound && f.net.Self() < remote && time.Since(old.since) < crossWindow:
		return nil, errors.New("already linked")
	}
	f.links[remote] = l
	return old, nil
}

func (f *forwarder) isProvider(p peer.ID) bool {
	m, err := f.chain.View().MemberByNode(p)
	return err == nil && m.State == bond.StateActive
}

func (f *forwarder) release(remote peer.ID, l *link) {
	if p := f.sw.Peers().Get(l.id); p != nil {
		f.sw.StopPeerGracefully(p)
	}
	f.mu.Lock()
	if f.links[remote] == l {
		delete(f.links, remote)
	}
	f.mu.Unlock()
	close(l.done)
	f.moved.fire()
}

func sayHello(s network.Stream) error {
	_, err := s.Write([]byte{hello})
	return err
}

func hearHello(s network.Stream) error {
	if err := s.SetReadDeadline(time.Now().Add(linkTimeout)); err != nil {
		return err
	}
	var b [1]byte
	if _, err := io.ReadFull(s, b[:]); err != nil {
		return err
	}
	if b[0] != hello {
		return fmt.Errorf("unknown greeting %d", b[0])
	}
	return s.SetReadDeadline(time.Time{})
}

// pipe copies both ways until either side or ctx ends. CometBFT's pings
// notice a silent peer, so it sets no deadline.
func pipe(ctx context.Context, s network.Stream, conn net.Conn) {
	hangUp := func() {
		_ = s.Reset()
		_ = conn.Close()
	}
	defer context.AfterFunc(ctx, hangUp)()
	var both sync.WaitGroup
	for _, way := range [][2]io.ReadWriter{{s, conn}, {conn, s}} {
		both.Go(func() {
			_, _ = io.Copy(way[0], way[1])
			hangUp()
		})
	}
	both.Wait()
}

// noAddrBook stands in for the address book, which the switch uses unchecked
// when a peer claims this node's own key.
type noAddrBook struct{ cmtp2p.AddrBook }

func (noAddrBook) AddOurAddress(*cmtp2p.NetAddress) {}
func (noAddrBook) RemoveAddress(*cmtp2p.NetAddress) {}
func (noAddrBook) MarkGood(cmtp2p.ID)               {}
