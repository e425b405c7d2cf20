package p2p

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"go.uber.org/goleak"

	"github.com/surety-store/surety/internal/port"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	tcpAddr     = "/ip4/127.0.0.1/tcp/0"
	quicAddr    = "/ip4/127.0.0.1/udp/0/quic-v1"
	testChannel = "c0ffee"
	// patience bounds a wait for something that should be quick.
	patience = 20 * time.Second
	// slack is what a busy machine may add to a promised time.
	slack = 2 * time.Second
)

// eachTransport runs test with nodes that listen on TCP, on QUIC and on both.
func eachTransport(t *testing.T, test func(t *testing.T, listen ...string)) {
	t.Parallel()
	var wg sync.WaitGroup
	for name, listen := range map[string][]string{"tcp": {tcpAddr}, "quic": {quicAddr}, "both": {tcpAddr, quicAddr}} {
		wg.Go(func() { t.Run(name, func(t *testing.T) { test(t, listen...) }) })
	}
	wg.Wait()
}

// roster is a Roster that a test edits.
type roster struct {
	mu      sync.Mutex
	members map[peer.ID]bool
	hubs    map[peer.ID]peer.AddrInfo
	changed chan struct{}
}

func newRoster() *roster {
	return &roster{members: map[peer.ID]bool{}, hubs: map[peer.ID]peer.AddrInfo{}, changed: make(chan struct{})}
}

func (r *roster) IsMember(p peer.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.members[p]
}

func (r *roster) Hubs() []peer.AddrInfo {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.hubs))
}

func (r *roster) Changed() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.changed
}

func (r *roster) edit(fn func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fn()
	close(r.changed)
	r.changed = make(chan struct{})
}

func (r *roster) add(p peer.ID) { r.edit(func() { r.members[p] = true }) }

func (r *roster) addHub(info peer.AddrInfo) {
	r.edit(func() { r.members[info.ID], r.hubs[info.ID] = true, info })
}

func (r *roster) remove(p peer.ID) {
	r.edit(func() { delete(r.members, p); delete(r.hubs, p) })
}

// node is a host that runs one channel, on which it serves "echo/1".
type node struct {
	*Channel
	t    testing.TB
	name string
	dir  string
	info peer.AddrInfo
	stop func()
}

func keyOf(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func parseAddrs(texts ...string) []multiaddr.Multiaddr {
	var addrs []multiaddr.Multiaddr
	for _, text := range texts {
		addrs = append(addrs, multiaddr.StringCast(text))
	}
	return addrs
}

// newHost's identity is new for each test, since a port that one test frees
// can be taken by another.
func newHost(t testing.TB, name string, listen ...string) *Host {
	t.Helper()
	if len(listen) == 0 {
		listen = []string{tcpAddr}
	}
	h, err := NewHost(Config{Key: keyOf(t.Name() + name), Listen: parseAddrs(listen...)})
	check(t, err)
	t.Cleanup(func() { check(t, h.Close()) })
	return h
}

func runChannel(t testing.TB, h *Host, id, dir string, r Roster) *node {
	t.Helper()
	c, err := h.Channel(ChannelConfig{ID: id, Dir: dir, Roster: r})
	check(t, err)
	c.Handle("echo/1", echo)
	done := make(chan error, 1)
	go func() { done <- c.Run(context.Background()) }()
	n := &node{Channel: c, t: t, dir: dir, info: peer.AddrInfo{ID: h.ID(), Addrs: h.Addrs()}}
	n.stop = sync.OnceFunc(func() {
		check(t, h.Close())
		check(t, <-done)
	})
	t.Cleanup(n.stop)
	return n
}

// newNode starts a node that is in no roster yet.
func newNode(t testing.TB, r Roster, name string, listen ...string) *node {
	t.Helper()
	n := runChannel(t, newHost(t, name, listen...), testChannel, t.TempDir(), r)
	n.name = name
	return n
}

func newMember(t testing.TB, r *roster, name string, listen ...string) *node {
	t.Helper()
	r.add(IDOf(keyOf(t.Name() + name)))
	return newNode(t, r, name, listen...)
}

func newHub(t testing.TB, r *roster, name string, listen ...string) *node {
	t.Helper()
	n := newMember(t, r, name, listen...)
	r.addHub(n.info)
	return n
}

// restart stops n if it runs, and starts it with the same key and folder.
func (n *node) restart(listen ...string) *node {
	n.t.Helper()
	n.stop()
	again := runChannel(n.t, newHost(n.t, n.name, listen...), n.id, n.dir, n.roster)
	again.name = n.name
	return again
}

// ports returns what n listens or listened on.
func (n *node) ports() []string {
	var texts []string
	for _, a := range n.info.Addrs {
		texts = append(texts, a.String())
	}
	return texts
}

func (n *node) conns(to *node) []network.Conn { return n.host.inner.Network().ConnsToPeer(to.Self()) }

func (n *node) awaitConnection(to *node) {
	n.t.Helper()
	eventually(n.t, n.name+" connects to "+to.name, func() bool {
		return n.host.Connected(to.Self()) && to.host.Connected(n.Self())
	})
}

func echo(s network.Stream) {
	defer s.Close()
	_, _ = io.Copy(s, s)
}

func roundTrip(s network.Stream) error {
	_ = s.SetDeadline(time.Now().Add(patience))
	if _, err := io.WriteString(s, "hello"); err != nil {
		return err
	}
	got := make([]byte, 5)
	if _, err := io.ReadFull(s, got); err != nil {
		return err
	}
	if string(got) != "hello" {
		return fmt.Errorf("echoed %q", got)
	}
	return nil
}

func (n *node) call(to peer.ID) error {
	s, err := n.Open(n.t.Context(), to, "echo/1")
	if err != nil {
		return err
	}
	defer s.Reset()
	return roundTrip(s)
}

func (n *node) find(key multihash.Multihash) ([]peer.ID, error) {
	var found []peer.ID
	err := n.Find(n.t.Context(), key, func(p peer.ID) { found = append(found, p) })
	return found, err
}

func (n *node) finds(key multihash.Multihash, want *node) bool {
	found, err := n.find(key)
	return err == nil && slices.Equal(found, []peer.ID{want.Self()})
}

func (n *node) mustFind(key multihash.Multihash, want *node) {
	n.t.Helper()
	if found, err := n.find(key); err != nil || !slices.Equal(found, []peer.ID{want.Self()}) {
		n.t.Fatalf("%s found %v, %v; want only %s", n.name, found, err, want.name)
	}
}

// holds reports whether n itself stores a record for each of keys.
func (n *node) holds(keys ...multihash.Multihash) bool {
	for _, key := range keys {
		providers, err := n.kad.dht.ProviderStore().GetProviders(n.t.Context(), key)
		if err != nil || len(providers) == 0 {
			return false
		}
	}
	return true
}

func hash(text string) multihash.Multihash {
	key, _ := multihash.Sum([]byte(text), multihash.SHA2_256, -1)
	return key
}

func hashes(prefix string, n int) []multihash.Multihash {
	keys := make([]multihash.Multihash, n)
	for i := range keys {
		keys[i] = hash(fmt.Sprint(prefix, i))
	}
	return keys
}

func acceptAll(peer.ID, []byte) Verdict { return Accept }

func (n *node) topic(valid func(peer.ID, []byte) Verdict) *Topic {
	n.t.Helper()
	topic, err := n.Topic("news", valid)
	check(n.t, err)
	return topic
}

// awaitReader waits until from would send its messages straight to to.
func awaitReader(t testing.TB, from, to *Topic) {
	t.Helper()
	eventually(t, "the reader is known", func() bool {
		return from.c.gossip.stream(to.c.Self()) != nil && slices.Contains(from.topic.ListPeers(), to.c.Self())
	})
}

// await reads topic up to the message want, and returns those before it.
func await(ctx context.Context, topic *Topic, want string) (before []string, err error) {
	for {
		data, err := topic.Next(ctx)
		if err != nil || string(data) == want {
			return before, err
		}
		before = append(before, string(data))
	}
}

// tell repeats text on from until it arrives on to, and returns what came first.
func tell(t testing.TB, from, to *Topic, text string) (before []string) {
	t.Helper()
	eventually(t, "message "+text+" arrives", func() bool {
		check(t, from.Publish(t.Context(), []byte(text)))
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		more, err := await(ctx, to, text)
		before = append(before, more...)
		return err == nil
	})
	return before
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out before: %s", what)
		}
	}
}

func within(t testing.TB, promised time.Duration, what string, fn func()) {
	t.Helper()
	elapsed := stopwatch(t)
	fn()
	if took := elapsed(); took > promised+slack {
		t.Fatalf("%s took %v, want about %v at most", what, took, promised)
	}
}

// stopwatch counts only the time in which this process got to run when it wished to.
func stopwatch(t testing.TB) (elapsed func() time.Duration) {
	const tick = 10 * time.Millisecond
	ctx, stop := context.WithCancel(t.Context())
	var ticks atomic.Int64
	go func() {
		for sleep(ctx, tick) {
			ticks.Add(1)
		}
	}()
	return func() time.Duration {
		stop()
		return time.Duration(ticks.Load()) * tick
	}
}

// steady gives addresses whose port no other test takes while their node is down.
func steady(t testing.TB, listen ...string) (fixed []string) {
	number, err := port.Free()
	check(t, err)
	for _, addr := range listen {
		fixed = append(fixed, strings.Replace(addr, "p/0", fmt.Sprint("p/", number), 1))
	}
	return fixed
}
