package chain

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

// patience bounds every wait in these tests, for a slow and busy machine.
const patience = 40 * time.Second

func seededKey(format string, args ...any) ed25519.PrivateKey {
	seed := sha256.Sum256(fmt.Appendf(nil, format, args...))
	return ed25519.NewKeyFromSeed(seed[:])
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantKind(t testing.TB, err error, kind fault.Kind, text string) {
	t.Helper()
	if fault.Of(err) != kind || !bytes.Contains([]byte(err.Error()), []byte(text)) {
		t.Fatalf("got error %v (%v), want %v with %q", err, fault.Of(err), kind, text)
	}
}

func eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func within(t testing.TB, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// commitOf commits to a small file that has the number n in it.
func commitOf(n int) bond.Commit {
	data := fmt.Append(nil, n)
	hash, _ := multihash.Sum(data, multihash.SHA2_256, -1)
	o := cas.Object{CID: cid.NewCidV1(cid.Raw, hash), Size: int64(len(data)), DAGSize: int64(len(data))}
	copy(o.SHA1[:], hash[2:])
	return bond.Commit{Items: []bond.Item{{Object: o}}}
}

// cluster is a channel of real nodes on loopback.
type cluster struct {
	t       testing.TB
	dir     string
	genesis bond.Genesis
	nodes   []*node
	addrs   sync.Map // peer.ID to []multiaddr.Multiaddr
	parked  []manet.Listener
	delay   time.Duration // each way between nodes
}

type node struct {
	*Chain
	cluster *cluster
	cfg     Config
	account ed25519.PrivateKey
	peer    peer.ID
	hints   []peer.ID // the providers in its invite
	muted   atomic.Bool
	harmed  atomic.Bool // the test has damaged its files
	parked  manet.Listener
	result  chan error // of Run
	stop    func()
}

// newCluster has a founder, which is not yet started.
func newCluster(t testing.TB, dir string, founded time.Time) *cluster {
	c := &cluster{t: t, dir: dir}
	c.genesis = bond.Genesis{
		Version: bond.Version, Name: "lab", Time: bond.TimeOf(founded), Settings: bond.DefaultSettings(),
		Owner:     bond.AccountOf(seededKey("account 0")),
		Node:      p2p.IDOf(seededKey("node 0")),
		Validator: bond.ValidatorKey(bond.AccountOf(seededKey("validator 0"))),
	}
	t.Cleanup(func() {
		for _, ln := range c.parked {
			_ = ln.Close()
		}
	})
	c.newNode()
	return c
}

// grown returns a running channel with this many active providers.
func grown(t testing.TB, providers int) *cluster {
	return newCluster(t, t.TempDir(), time.Now()).grow(providers)
}

func (c *cluster) grow(providers int) *cluster {
	c.nodes[0].start()
	for range providers - 1 {
		c.addProvider()
	}
	return c
}

func (c *cluster) newNode() *node {
	i := len(c.nodes)
	n := &node{cluster: c, account: seededKey("account %d", i), stop: func() {}}
	n.cfg = Config{
		Dir: filepath.Join(c.dir, fmt.Sprint(i), "ledger"), KeepDir: filepath.Join(c.dir, fmt.Sprint(i)),
		Genesis: c.genesis, Founding: i == 0,
		Node: seededKey("node %d", i), Validator: seededKey("validator %d", i),
		Log: slog.New(noNoise{c.t, i, &n.harmed}),
	}
	n.peer = p2p.IDOf(n.cfg.Node)
	c.nodes = append(c.nodes, n)
	c.t.Cleanup(func() { n.stop() })
	return n
}

// admit makes a new node a member through a running one, and does not start it.
func (c *cluster) admit(via *node, role bond.Role) *node {
	c.t.Helper()
	n, id := c.newNode(), c.genesis.ID()
	invite := seededKey("invite %d", len(c.nodes))
	check(c.t, via.Submit(within(c.t, patience), c.nodes[0].account, bond.Invite{
		Key: bond.AccountOf(invite), Role: role, Credit: c.genesis.Settings.InviteCredit,
		Expires: bond.TimeOf(time.Now().Add(24 * time.Hour)),
	}))
	head, account := via.Head(), bond.AccountOf(n.account)
	trust, err := via.Checkpoint()
	check(c.t, err)
	n.cfg.Trust, n.cfg.Recovery, n.hints = trust, via.Recovery(), []peer.ID{via.peer}
	join := bond.NewJoin(id, invite, account, bond.BindNode(id, account, n.cfg.Node, n.cfg.Validator))
	check(c.t, via.Relay(within(c.t, patience), bond.Sign(id, n.account, join, head.Time, head.Height)))
	return n
}

func (c *cluster) addProvider() *node {
	c.t.Helper()
	owner := c.nodes[0]
	n := c.admit(owner, bond.RoleProvider)
	n.start()
	n.submit(bond.Ready{})
	for _, p := range c.nodes {
		if m, err := owner.View().MemberByNode(p.peer); err == nil && m.State == bond.StateActive && p != n {
			p.submit(bond.Approve{Candidate: bond.AccountOf(n.account)})
			check(c.t, owner.WaitHeight(within(c.t, patience), p.Head().Height))
		}
	}
	c.agree(owner, n)
	if own, _ := n.tip.Load().power(n.self); own == 0 {
		c.t.Fatal("the approved provider is no validator")
	}
	return n
}

// agree waits until the nodes are at rest on one block and one state hash.
func (c *cluster) agree(nodes ...*node) {
	c.t.Helper()
	eventually(c.t, "the nodes agree", func() bool {
		first := nodes[0].tip.Load()
		if first.replica == nil {
			return false
		}
		meta := first.replica.disk.blocks.LoadBlockMeta(int64(first.head.Height))
		return meta != nil && bytes.Equal(meta.Header.AppHash, first.hash) && !slices.ContainsFunc(nodes, func(n *node) bool {
			tip := n.tip.Load()
			return !n.CaughtUp() || !bytes.Equal(tip.head.Hash, first.head.Hash) || !bytes.Equal(tip.hash, first.hash)
		})
	})
}

func (n *node) open() {
	n.cluster.t.Helper()
	chain, err := Open(n.cfg)
	check(n.cluster.t, err)
	n.Chain, n.cfg.Founding = chain, false
	n.stop = func() { check(n.cluster.t, chain.Close()) }
}

func (n *node) start() {
	n.cluster.t.Helper()
	n.open()
	n.run()
}

// run runs the opened chain on a new host. stop fails the test on an error
// from Run that the test has not taken from result.
func (n *node) run() {
	t, chain := n.cluster.t, n.Chain
	t.Helper()
	host := n.listen()
	net, err := host.Channel(p2p.ChannelConfig{ID: chain.ID().String(), Dir: t.TempDir(), Roster: roster{n, chain}})
	check(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error, 1)
	var running sync.WaitGroup
	running.Go(func() { _ = net.Run(ctx) })
	running.Go(func() {
		defer close(result)
		result <- chain.run(ctx, net, func() (topics, error) {
			joined, err := chain.joinTopics(net)
			for name, t := range joined {
				joined[name] = mutable{t, &n.muted}
			}
			return joined, err
		})
	})
	n.result = result
	n.stop = sync.OnceFunc(func() {
		defer n.park(host.Listening()[0])
		cancel()
		running.Wait()
		if err := errors.Join(<-result, chain.Close(), net.Close(), host.Close()); err != nil {
			t.Errorf("stop %s: %v", n.cfg.Dir, err)
		}
	})
}

// listen returns a host on the port that the node had before, if it can.
func (n *node) listen() *p2p.Host {
	cfg := p2p.Config{Key: n.cfg.Node, Log: slog.New(slog.DiscardHandler)}
	var host *p2p.Host
	var err error
	if n.parked != nil {
		cfg.Listen = []multiaddr.Multiaddr{n.parked.Multiaddr()}
		check(n.cluster.t, n.parked.Close())
		host, err = p2p.NewHost(cfg)
	}
	if host == nil || err != nil {
		cfg.Listen = []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}
		host, err = p2p.NewHost(cfg)
	}
	check(n.cluster.t, err)
	addrs := host.Addrs()
	if n.cluster.delay > 0 {
		addrs = []multiaddr.Multiaddr{distant(n.cluster.t, addrs[0], n.cluster.delay)}
	}
	n.cluster.addrs.Store(n.peer, addrs)
	return host
}

// park keeps a stopped node's port, which its peers go on dialling, and hangs up on them.
func (n *node) park(addr multiaddr.Multiaddr) {
	ln, err := manet.Listen(addr)
	if n.parked = ln; err != nil {
		return
	}
	n.cluster.parked = append(n.cluster.parked, ln)
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			_ = conn.Close()
		}
	}()
}

func (n *node) submit(a bond.Action) {
	n.cluster.t.Helper()
	check(n.cluster.t, n.Submit(within(n.cluster.t, patience), n.account, a))
}

func (n *node) has(number int) bool {
	n.cluster.t.Helper()
	found, err := n.View().ByCID(commitOf(number).Items[0].Object.CID)
	check(n.cluster.t, err)
	return len(found) == 1
}

// roster is the members and providers of the state and, while the node is
// behind, the providers of its invite.
type roster struct {
	node  *node
	chain *Chain
}

func (r roster) Changed() <-chan struct{} { return r.chain.Changed() }

func (r roster) IsMember(p peer.ID) bool {
	_, err := r.chain.View().MemberByNode(p)
	sources, _ := r.chain.Restoring()
	_, known := sources[p]
	return err == nil || known || !r.chain.CaughtUp() && slices.Contains(r.node.hints, p)
}

func (r roster) Hubs() (hubs []peer.AddrInfo) {
	var ids []peer.ID
	if !r.chain.CaughtUp() {
		ids = slices.Clone(r.node.hints)
	}
	sources, _ := r.chain.Restoring()
	ids = slices.AppendSeq(ids, maps.Keys(sources))
	active, _ := r.chain.View().Active()
	for _, m := range active {
		if !slices.Contains(ids, m.Node) {
			ids = append(ids, m.Node)
		}
	}
	for _, id := range ids {
		stored, _ := r.node.cluster.addrs.Load(id)
		addrs, _ := stored.([]multiaddr.Multiaddr)
		hubs = append(hubs, peer.AddrInfo{ID: id, Addrs: addrs})
	}
	return hubs
}

// mutable is a topic that loses what is published while it is muted.
type mutable struct {
	topic
	muted *atomic.Bool
}

func (m mutable) Publish(ctx context.Context, data []byte) error {
	if m.muted.Load() {
		return nil
	}
	return m.topic.Publish(ctx, data)
}

// noNoise fails a test that logs above the debug level, but for damage that
// it did. It shows the rest when SURETY_TEST_DEBUG is set.
type noNoise struct {
	t      testing.TB
	node   int
	harmed *atomic.Bool
}

func (noNoise) Enabled(_ context.Context, level slog.Level) bool {
	return level > slog.LevelDebug || os.Getenv("SURETY_TEST_DEBUG") != ""
}
func (h noNoise) WithAttrs([]slog.Attr) slog.Handler { return h }
func (h noNoise) WithGroup(string) slog.Handler      { return h }

func (h noNoise) Handle(_ context.Context, r slog.Record) error {
	line := fmt.Sprintf("%s node %d: %s", r.Time.Format("05.000"), h.node, r.Message)
	r.Attrs(func(a slog.Attr) bool {
		line += " " + a.String()
		return true
	})
	if r.Level > slog.LevelDebug && (!h.harmed.Load() || !strings.HasPrefix(r.Message, "the ledger is damaged")) {
		h.t.Error(line)
	} else if os.Getenv("SURETY_TEST_DEBUG") != "" {
		fmt.Println(line)
	}
	return nil
}
