package peering

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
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

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/meter"
	"github.com/surety-store/surety/p2p"
)

const mib = 1 << 20

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); !cond(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// world is a channel of real hosts, ledgers and stores on loopback.
type world struct {
	t         *testing.T
	genesis   bond.Genesis
	providers []*testNode
	limits    meter.Limits // of the nodes that start from now on
}

type testNode struct {
	*Service
	t               *testing.T
	dir             string
	node, validator ed25519.PrivateKey
	host            *p2p.Host
	stop            func()
	logged          syncBuffer
	// sent counts the bytes of blocks that left. A hook may delay or replace them.
	sent atomic.Int64
	hook atomic.Pointer[func(to peer.ID, id cid.Cid, data []byte) ([]byte, error)]
}

func (n *testNode) Send(w io.Writer, to peer.ID, id cid.Cid, data []byte) (err error) {
	if hook := n.hook.Load(); hook != nil {
		data, err = (*hook)(to, id, data)
	}
	n.sent.Add(int64(len(data)))
	_, failed := w.Write(data)
	return errors.Join(err, failed)
}

func (n *testNode) onSend(hook func(to peer.ID, id cid.Cid, data []byte) ([]byte, error)) {
	n.hook.Store(&hook)
}

func (n *testNode) lieTo(victims ...peer.ID) {
	n.onSend(func(to peer.ID, id cid.Cid, data []byte) ([]byte, error) {
		if id.Type() == cid.Raw && (victims == nil || slices.Contains(victims, to)) {
			data = slices.Clone(data)
			data[0] ^= 1
		}
		return data, nil
	})
}

type syncBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *syncBuffer) count(s string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.buf.String(), s)
}

// testRoster is the ledger's, plus the founder.
type testRoster struct{ *chain.Chain }

func (r testRoster) IsMember(p peer.ID) bool {
	_, err := r.View().MemberByNode(p)
	return err == nil
}

func (r testRoster) Hubs() (hubs []peer.AddrInfo) {
	active, _ := r.View().Active()
	for _, m := range active {
		hub := peer.AddrInfo{ID: m.Node}
		for _, a := range m.Addrs {
			hub.Addrs = append(hub.Addrs, multiaddr.StringCast(a))
		}
		hubs = append(hubs, hub)
	}
	return hubs
}

func newKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

func newWorld(t *testing.T, providers int) *world {
	w := &world{t: t}
	owner, key := w.newHost(), newKey()
	w.genesis = bond.Genesis{
		Version: bond.Version, Name: "test", Time: bond.TimeOf(time.Now()), Owner: bond.AccountOf(key), Node: owner.host.ID(),
		Validator: bond.ValidatorKey(bond.AccountOf(owner.validator)), Addrs: owner.addrs(), Settings: bond.DefaultSettings(),
	}
	w.genesis.Settings.CacheSize = 0 // so that a shared file has one source
	w.start(owner, key)
	w.providers = []*testNode{owner}
	for len(w.providers) < providers {
		w.addProvider()
	}
	return w
}

func (w *world) newHost() *testNode {
	n := &testNode{t: w.t, dir: w.t.TempDir(), node: newKey(), validator: newKey()}
	var err error
	n.host, err = p2p.NewHost(p2p.Config{Key: n.node, Listen: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}, Log: slog.New(slog.DiscardHandler)})
	ok(w.t, err)
	return n
}

func (n *testNode) addrs() []string { return []string{n.host.Addrs()[0].String()} }

func (w *world) start(n *testNode, key ed25519.PrivateKey) {
	t, quiet := w.t, slog.New(slog.DiscardHandler)
	store, err := cas.Open(n.dir, cas.Options{Log: quiet})
	ok(t, err)
	ledger, err := chain.Open(chain.Config{
		Dir: filepath.Join(n.dir, "ledger"), KeepDir: n.dir, Genesis: w.genesis, Founding: n.host.ID() == w.genesis.Node,
		Node: n.node, Validator: n.validator, Log: quiet,
	})
	ok(t, err)
	net, err := n.host.Channel(p2p.ChannelConfig{ID: ledger.ID().String(), Dir: filepath.Join(n.dir, "net"), Roster: testRoster{ledger}})
	ok(t, err)
	counts := meter.Open(meter.Config{
		Ledger: ledger, Account: key, Limiter: meter.NewLimiter(w.limits), Path: filepath.Join(n.dir, "meter"), Clock: time.Now, Log: quiet,
	})
	n.Service = New(Config{
		Store: store, Net: net, Ledger: ledger, Account: key, Meter: counts, Dir: filepath.Join(n.dir, "peering"), WrapSender: func(Sender) Sender { return n },
		Log: slog.New(slog.NewTextHandler(&n.logged, &slog.HandlerOptions{Level: slog.LevelDebug})),
	})
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, run := range []func(context.Context) error{net.Run, n.Run, func(ctx context.Context) error { return ledger.Run(ctx, net) }} {
		running.Go(func() {
			if err := run(ctx); err != nil && ctx.Err() == nil {
				t.Error(err)
			}
		})
	}
	n.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
		if err := errors.Join(net.Close(), ledger.Close(), n.host.Close(), store.Close()); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(n.stop)
}

func (w *world) join(role bond.Role) *testNode {
	owner, n, key, invite := w.providers[0], w.newHost(), newKey(), newKey()
	owner.submit(bond.Invite{Key: bond.AccountOf(invite), Role: role, Credit: 1e14, Expires: bond.TimeOf(time.Now().Add(time.Hour))})
	id, account, head := w.genesis.ID(), bond.AccountOf(key), owner.ledger.Head()
	join := bond.NewJoin(id, invite, account, bond.BindNode(id, account, n.node, n.validator))
	ok(w.t, owner.ledger.Relay(w.t.Context(), bond.Sign(id, key, join, head.Time, head.Height)))
	w.start(n, key)
	n.syncWith(owner)
	return n
}

func (w *world) addMember() *testNode { return w.join(bond.RoleMember) }

func (w *world) addProvider() *testNode {
	n := w.join(bond.RoleProvider)
	n.submit(bond.Announce{Addrs: n.addrs()})
	n.submit(bond.Ready{})
	for _, p := range w.providers {
		p.syncWith(n)
		p.submit(bond.Approve{Candidate: n.account})
	}
	n.syncWith(w.providers[len(w.providers)-1])
	w.providers = append(w.providers, n)
	return n
}

func (n *testNode) submit(a bond.Action) {
	n.t.Helper()
	ok(n.t, n.ledger.Submit(n.t.Context(), n.key, a))
}

func (n *testNode) syncWith(other *testNode) {
	n.t.Helper()
	height := other.ledger.Head().Height
	eventually(n.t, "ledgers agree", func() bool { return n.ledger.Head().Height >= height })
}

// record returns what n's ledger says of another node, with its open reports.
func (n *testNode) record(of *testNode) (bond.Member, int) {
	n.t.Helper()
	view := n.ledger.View()
	m, err := view.Member(of.account)
	ok(n.t, err)
	reports, err := view.Reports(of.account, bond.BadBytes)
	ok(n.t, err)
	return m, len(reports)
}

func random(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// keep puts data in the store, on the channel.
func (n *testNode) keep(data []byte) cas.Object {
	n.t.Helper()
	o, err := n.store.PutStream(n.t.Context(), bytes.NewReader(data), cas.PutOptions{Hold: n.hold(cas.Own, "f")})
	ok(n.t, err)
	return o
}

func (n *testNode) upload(o cas.Object) ([]peer.ID, error) {
	holders, err := n.Upload(n.t.Context(), bond.Commit{Items: []bond.Item{{Object: o, Label: "f"}}}, func(int, int64, int64) {})
	if err != nil {
		return nil, err
	}
	return holders[0], nil
}

// put uploads data, and waits until all its holders have accepted it.
func (n *testNode) put(data []byte, holders int) cas.Object {
	n.t.Helper()
	o := n.keep(data)
	_, err := n.upload(o)
	ok(n.t, err)
	n.awaitHolders(o, holders)
	return o
}

func (n *testNode) awaitHolders(o cas.Object, want int) {
	n.t.Helper()
	eventually(n.t, "all holders accept", func() bool {
		_, holders, _ := Accepted(n.ledger.View(), cas.Name{CID: o.CID})
		return len(holders) == want
	})
}

func (n *testNode) share(data []byte) (o cas.Object, path string) {
	n.t.Helper()
	path = filepath.Join(n.t.TempDir(), "shared")
	ok(n.t, os.WriteFile(path, data, 0o600))
	o, err := n.store.Put(n.t.Context(), path, cas.PutOptions{Hold: n.hold(cas.Shared, "f")})
	ok(n.t, err)
	_, err = n.Share(n.t.Context(), o)
	ok(n.t, err)
	return o, path
}

func (n *testNode) pathOf(name cas.Name) (string, error) {
	place, err := n.store.Locate(name, cas.AnyChannel)
	if err != nil {
		return "", err
	}
	return n.store.Path(n.t.Context(), place)
}

func (n *testNode) mustGet(name cas.Name, want []byte) {
	n.t.Helper()
	_, err := n.Get(n.t.Context(), name, nil, nil)
	ok(n.t, err)
	path, err := n.pathOf(name)
	ok(n.t, err)
	got, err := os.ReadFile(path)
	if ok(n.t, err); !bytes.Equal(got, want) {
		n.t.Fatalf("%s came back with other bytes", name)
	}
}

// mustFail checks a get's error, and that the store has nothing by that name.
func (n *testNode) mustFail(name cas.Name, kind error, words string) {
	n.t.Helper()
	_, err := n.Get(n.t.Context(), name, nil, nil)
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		n.t.Fatalf("got %v, want %v with %q", err, kind, words)
	}
	if path, err := n.pathOf(name); err == nil {
		n.t.Fatalf("a failed get left %s", path)
	}
}

// flip changes one bit of a file in place.
func flip(t testing.TB, path string, offset int64) {
	t.Helper()
	ok(t, os.Chmod(path, 0o600))
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	ok(t, err)
	var b [1]byte
	_, err = f.ReadAt(b[:], offset)
	ok(t, err)
	b[0] ^= 1
	_, err = f.WriteAt(b[:], offset)
	ok(t, errors.Join(err, f.Close()))
}

func sentBy(nodes []*testNode) (total int64) {
	for _, n := range nodes {
		total += n.sent.Swap(0)
	}
	return total
}
