package p2p

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
)

var virtual = flag.Bool("virtual", false, "run the one test that -run names in virtual time")

// crowd is a channel on wires.
type crowd struct {
	*wires
	t        *testing.T
	roster   *roster
	lifetime time.Duration
	nodes    []*node
}

func inVirtualTime(t *testing.T, lifetime time.Duration, test func(*testing.T, *crowd)) {
	if !*virtual {
		t.Skip("use make test-scale")
	}
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(2 * time.Minute) }) // for the libraries' last timers
		test(t, &crowd{wires: &wires{delay: 25 * time.Millisecond}, t: t, roster: newRoster(), lifetime: lifetime})
	})
}

func (w *crowd) add(hub bool) *node {
	i := len(w.nodes)
	addr := multiaddr.StringCast(fmt.Sprintf("/ip4/127.1.%d.%d/tcp/4747", i/256, i%256))
	h, err := NewHost(Config{Key: keyOf(fmt.Sprint(i)), Listen: []multiaddr.Multiaddr{addr}, tcp: w.from(addr)})
	check(w.t, err)
	n := &node{t: w.t, name: fmt.Sprint(i), info: peer.AddrInfo{ID: h.ID(), Addrs: h.Addrs()}}
	if w.roster.add(h.ID()); hub {
		w.roster.addHub(n.info)
	}
	n.Channel, err = h.Channel(ChannelConfig{ID: testChannel, Dir: w.t.TempDir(), Roster: w.roster, recordLifetime: w.lifetime})
	check(w.t, err)
	go func() { _ = n.Run(context.Background()) }()
	w.t.Cleanup(func() { check(w.t, h.Close()) })
	w.nodes = append(w.nodes, n)
	return n
}

// traffic returns the bytes that all nodes write during fn.
func (w *crowd) traffic(fn func()) int64 {
	before := w.bytes.Load()
	fn()
	return w.bytes.Load() - before
}

func TestAdvertsOutliveTheirRecords(t *testing.T) {
	const hubs, lifetime = 4, 12 * time.Minute
	inVirtualTime(t, lifetime, func(t *testing.T, w *crowd) {
		for range hubs {
			w.add(true)
		}
		owner := w.add(false)
		time.Sleep(5 * time.Second)
		keys, withdrawn := hashes("object", 20_000), hash("withdrawn")
		sent := w.traffic(func() {
			check(t, owner.AdvertiseLater(append(keys, withdrawn)...))
			time.Sleep(10 * time.Second)
		})
		w.nodes[0].mustFind(withdrawn, owner)
		check(t, owner.Withdraw(withdrawn))
		time.Sleep(3 * lifetime)

		newcomer, random := w.add(false), rand.New(rand.NewPCG(1, 1))
		for range 200 {
			newcomer.mustFind(keys[random.IntN(len(keys))], owner)
		}
		if found, err := newcomer.find(withdrawn); len(found) > 0 || err != nil {
			t.Errorf("a record that was not renewed is still there: %v, %v", found, err)
		}
		t.Logf("a record costs %d bytes at each hub", sent/int64(hubs*len(keys)))
	})
}

func TestFiveHundredNodes(t *testing.T) {
	const size, hubs, messages = 500, 24, 20
	inVirtualTime(t, 0, func(t *testing.T, w *crowd) {
		var topics []*Topic
		for i := range size {
			topics = append(topics, w.add(i < hubs).topic(acceptAll))
		}
		time.Sleep(10 * time.Second)
		idle := w.traffic(func() { time.Sleep(10 * time.Second) }) / 10

		var all sync.WaitGroup
		for i, n := range w.nodes {
			all.Go(func() {
				if err := n.Advertise(t.Context(), hash(fmt.Sprint(i))); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
		lookups := make([]time.Duration, size)
		lookupBytes := w.traffic(func() {
			for i, n := range w.nodes {
				all.Go(func() {
					other, start := (i+size/2)%size, time.Now()
					if !n.finds(hash(fmt.Sprint(other)), w.nodes[other]) {
						t.Errorf("node %d does not find the key of node %d", i, other)
					}
					lookups[i] = time.Since(start)
				})
			}
			all.Wait()
		})

		spreads := make([]time.Duration, messages)
		gossipBytes := w.traffic(func() {
			for m := range messages {
				text, start := fmt.Sprintf("%0300d", m), time.Now()
				check(t, topics[size-1-7*m].Publish(t.Context(), []byte(text)))
				for i, topic := range topics {
					if _, err := await(patient(t), topic, text); err != nil {
						t.Fatalf("message %d does not reach node %d", m, i)
					}
				}
				spreads[m] = time.Since(start)
			}
			time.Sleep(2 * time.Second)
		})
		t.Logf("idle: %d bytes a second for each connection", idle/(hubs*(size-hubs)+hubs*(hubs-1)/2))
		t.Logf("a lookup: %d bytes, and %v at most", lookupBytes/size, slices.Max(lookups))
		t.Logf("a message of 300 bytes: %d bytes for each node, and at all within %v", gossipBytes/messages/size, slices.Max(spreads))
	})
}
