package feeds

import (
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/p2p"
)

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
}

type testNode struct {
	*Service
	t               *testing.T
	dir             string
	node, validator ed25519.PrivateKey
	host            *p2p.Host
	stop            func()
}

// testRoster is the ledger's.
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

func newWorld(t *testing.T, providers int, changes ...func(*bond.Settings)) *world {
	w := &world{t: t}
	owner, key := w.newHost(), newKey()
	w.genesis = bond.Genesis{
		Version: bond.Version, Name: "test", Time: bond.TimeOf(time.Now()), Owner: bond.AccountOf(key), Node: owner.host.ID(),
		Validator: bond.ValidatorKey(bond.AccountOf(owner.validator)), Addrs: owner.addrs(), Settings: bond.DefaultSettings(),
	}
	for _, change := range changes {
		change(&w.genesis.Settings)
	}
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
	store := NewStore(filepath.Join(n.dir, "feeds"), quiet)
	ledger, err := chain.Open(chain.Config{
		Dir: filepath.Join(n.dir, "ledger"), KeepDir: n.dir, Genesis: w.genesis, Founding: n.host.ID() == w.genesis.Node,
		Node: n.node, Validator: n.validator, Log: quiet,
	})
	ok(t, err)
	net, err := n.host.Channel(p2p.ChannelConfig{ID: ledger.ID().String(), Dir: filepath.Join(n.dir, "net"), Roster: testRoster{ledger}})
	ok(t, err)
	n.Service = New(Config{Store: store, Net: net, Ledger: ledger, Account: key, Log: quiet})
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
		p.submit(bond.Approve{Candidate: bond.AccountOf(n.account)})
	}
	n.syncWith(w.providers[len(w.providers)-1])
	w.providers = append(w.providers, n)
	return n
}

func (n *testNode) submit(a bond.Action) {
	n.t.Helper()
	ok(n.t, n.ledger.Submit(n.t.Context(), n.account, a))
}

func (n *testNode) syncWith(other *testNode) {
	n.t.Helper()
	height := other.ledger.Head().Height
	eventually(n.t, "ledgers agree", func() bool { return n.ledger.Head().Height >= height })
}
