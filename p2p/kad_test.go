package p2p

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	dhtpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-msgio/pbio"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/internal/fault"
)

func TestFindThenOpen(t *testing.T) {
	eachTransport(t, func(t *testing.T, listen ...string) {
		r := newRoster()
		hubs := []*node{newHub(t, r, "a", listen...), newHub(t, r, "b", listen...)}
		sharer, finder := newMember(t, r, "sharer", listen...), newMember(t, r, "finder", listen...)
		check(t, sharer.Advertise(t.Context(), hash("file"), hash("page")))
		finder.mustFind(hash("file"), sharer)
		finder.mustFind(hash("page"), sharer)
		if found, err := finder.find(hash("unknown")); len(found) > 0 || err != nil {
			t.Errorf("an unknown key: got %v, %v", found, err)
		}
		if finder.host.Connected(sharer.Self()) {
			t.Error("plain members are connected before either opened a stream")
		}
		check(t, finder.call(sharer.Self()))
		for _, p := range finder.kad.dht.RoutingTable().ListPeers() {
			if p != hubs[0].Self() && p != hubs[1].Self() {
				t.Errorf("%s is in the routing table and is no hub", p)
			}
		}

		sharer = sharer.restart(listen...)
		eventually(t, "the loss is seen", func() bool { return !finder.host.Connected(sharer.Self()) })
		check(t, sharer.Advertise(t.Context(), hash("other")))
		finder.mustFind(hash("file"), sharer)
		within(t, time.Second, "opening at the new port", func() { check(t, finder.call(sharer.Self())) })

		r.remove(sharer.Self())
		if found, err := finder.find(hash("file")); len(found) > 0 || err != nil {
			t.Errorf("a former member's key: got %v, %v", found, err)
		}
	})
}

func TestCancelledLookupsSpareOthers(t *testing.T) {
	r := newRoster()
	hub := newHub(t, r, "hub")
	check(t, hub.Advertise(t.Context(), hash("file")))
	for round := range 10 {
		finder := newMember(t, r, fmt.Sprint("finder", round))
		var wg sync.WaitGroup
		for i := range 40 {
			wg.Go(func() {
				ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*200*time.Microsecond)
				defer cancel()
				_ = finder.Find(ctx, hash("file"), func(peer.ID) {})
			})
			wg.Go(func() {
				if found, err := finder.find(hash("file")); len(found) != 1 || err != nil {
					t.Errorf("found %v, %v", found, err)
				}
			})
		}
		wg.Wait()
		finder.stop()
	}
}

func TestSingleHub(t *testing.T) {
	r := newRoster()
	hub := newHub(t, r, "hub")
	check(t, hub.Advertise(t.Context(), hash("alone")))
	if found, err := hub.find(hash("alone")); len(found) > 0 || err != nil {
		t.Errorf("its own key: got %v, %v", found, err)
	}
	member := newMember(t, r, "member")
	member.mustFind(hash("alone"), hub)
	check(t, member.Advertise(t.Context(), hash("member's")))
	hub.mustFind(hash("member's"), member)
}

func TestRecordsSurviveRestart(t *testing.T) {
	r := newRoster()
	hub, sharer := newHub(t, r, "hub", steady(t, tcpAddr)...), newMember(t, r, "sharer")
	check(t, sharer.Advertise(t.Context(), hash("file")))
	sharer.stop()
	hub.restart(hub.ports()...)
	newMember(t, r, "finder").mustFind(hash("file"), sharer)
}

func TestBulkReachesEveryHub(t *testing.T) {
	r := newRoster()
	member := newMember(t, r, "member")
	var hubs []*node
	for n := 1; n <= 8; n++ {
		hub := newHub(t, r, fmt.Sprint("hub", n))
		hubs = append(hubs, hub)
		// From here on the hub gets only what the sweeping provider sends it.
		check(t, member.AdvertiseLater(hash(hub.name)))
		eventually(t, "the new hub is supplied", func() bool { return hub.holds(hash(hub.name)) })

		keys := hashes(fmt.Sprint(n, "/"), 300)
		check(t, member.AdvertiseLater(keys[:200]...))
		for _, key := range keys[200:] {
			check(t, member.AdvertiseLater(key))
		}
		for _, hub := range hubs {
			eventually(t, fmt.Sprintf("%s of %d has every record", hub.name, n), func() bool { return hub.holds(keys...) })
		}
	}
}

func TestMoreHubsThanReplicas(t *testing.T) {
	// The hubs' own roster names no hubs, which spares them 253 connections.
	r, atHubs := newRoster(), newRoster()
	sharer, finder := newMember(t, r, "sharer"), newMember(t, r, "finder")
	atHubs.add(sharer.Self())
	atHubs.add(finder.Self())
	hubs := map[peer.ID]*node{}
	for i := range replicas + 3 {
		hub := newMember(t, atHubs, fmt.Sprint("hub", i))
		r.addHub(hub.info)
		hubs[hub.Self()] = hub
	}
	keys := hashes("key", directKeys+30)
	check(t, sharer.Advertise(t.Context(), keys...))
	for _, key := range keys {
		for _, id := range closestHubs(sharer.knownHubs(), string(key)) {
			eventually(t, "a closest hub has the record", func() bool { return hubs[id].holds(key) })
		}
	}
	for _, key := range keys[:5] {
		finder.mustFind(key, sharer)
	}
}

func TestKeysGivenWhileOffline(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub := newHub(t, r, "hub", steady(t, tcpAddr)...)
	hub.stop()
	member := newMember(t, r, "member")
	keys := hashes("key", 3000)
	check(t, member.AdvertiseLater(keys[1:]...))
	if err := member.Advertise(t.Context(), keys[0]); fault.Of(err) != fault.Unavailable {
		t.Fatalf("advertise: got %v", err)
	}
	if _, err := member.find(keys[0]); fault.Of(err) != fault.Unavailable {
		t.Fatalf("find: got %v", err)
	}
	check(t, member.AdvertiseLater(hash("withdrawn")))
	check(t, member.Withdraw(hash("withdrawn")))

	hub = hub.restart(hub.ports()...)
	eventually(t, "the hub has every record", func() bool { return hub.holds(keys...) })
	if hub.holds(hash("withdrawn")) {
		t.Error("a withdrawn key was advertised")
	}
}

func TestRenewal(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub, member := newHub(t, r, "hub"), newMember(t, r, "member")
	var mu sync.Mutex
	received := map[string]int{}
	hub.Handle(kadProtocol, func(s network.Stream) {
		defer s.Close()
		frames := pbio.NewDelimitedReader(s, 1<<12)
		for m := new(dhtpb.Message); frames.ReadMsg(m) == nil; {
			mu.Lock()
			received[string(m.GetKey())]++
			mu.Unlock()
		}
	})
	hasty, err := openAdverts(member.Channel, 100*time.Millisecond)
	check(t, err)
	defer func() { check(t, hasty.close()) }()
	keys := hashes("key", 10)
	check(t, hasty.sweeper.StartProviding(false, keys...))
	eventually(t, "each record is sent again and again", func() bool {
		mu.Lock()
		defer mu.Unlock()
		return !slices.ContainsFunc(keys, func(key multihash.Multihash) bool { return received[string(key)] < 6 })
	})
}

func TestKeysAreForgottenAtRestart(t *testing.T) {
	r := newRoster()
	member := newMember(t, r, "member")
	check(t, member.AdvertiseLater(hashes("old", 10)...))
	member = member.restart(tcpAddr)
	if n, err := member.adverts.keys.Size(t.Context()); n != 0 || err != nil {
		t.Errorf("%d keys are left, %v", n, err)
	}
}

func TestFindWithDeadAndStuckHubs(t *testing.T) {
	t.Parallel()
	r := newRoster()
	live, stuck := newHub(t, r, "live"), newHub(t, r, "stuck")
	dead := newHub(t, r, "dead", quicAddr)
	dead.stop()
	stuck.Handle(kadProtocol, func(network.Stream) {})
	member := newMember(t, r, "member")
	within(t, stragglerWait, "advertising", func() { check(t, live.Advertise(t.Context(), hash("file"))) })

	elapsed := stopwatch(t)
	var found []peer.ID
	within(t, lookupTimeout, "the lookup", func() {
		check(t, member.Find(t.Context(), hash("file"), func(p peer.ID) {
			found = append(found, p)
			if took := elapsed(); took > slack {
				t.Errorf("the answer was held back for %v", took)
			}
		}))
	})
	if !slices.Equal(found, []peer.ID{live.Self()}) {
		t.Errorf("found %v", found)
	}

	r.remove(stuck.Self())
	eventually(t, "the dead hub is given up", member.knownHubs()[dead.Self()].down.Load)
	within(t, 0, "a lookup once the dead hub is known", func() { member.mustFind(hash("file"), live) })
}

func TestBadKeys(t *testing.T) {
	hub := newHub(t, newRoster(), "hub")
	long, err := multihash.Sum(make([]byte, maxKeySize), multihash.IDENTITY, -1)
	check(t, err)
	for _, key := range []multihash.Multihash{nil, []byte("text"), long} {
		_, findErr := hub.find(key)
		for _, err := range []error{findErr, hub.Advertise(t.Context(), key), hub.Withdraw(key)} {
			if fault.Of(err) != fault.Invalid {
				t.Errorf("key %x: got %v", []byte(key), err)
			}
		}
	}
}
