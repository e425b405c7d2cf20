package peering

import (
	"bytes"
	"errors"
	"sync"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func TestCacheOutlastsTheSharerAndEvictsOnlyItsOwn(t *testing.T) {
	w := newWorld(t, 1)
	provider, sharer, reader := w.providers[0], w.addMember(), w.addMember()
	provider.submit(bond.Set{Key: "cache-size", Value: "2.5 MiB"})
	reader.syncWith(provider)
	cached := func(o cas.Object) bool {
		held, err := provider.store.Stat(o.CID)
		return err == nil && provider.holds(held, cas.Cached)
	}
	var files [4]cas.Object
	for i := range files {
		files[i], _ = sharer.share(random(byte(i), mib))
	}
	ask := func(i int) {
		ok(t, reader.Release(files[i].CID, cas.Own))
		reader.mustGet(cas.Name{SHA1: files[i].SHA1}, random(byte(i), mib))
		eventually(t, "the provider caches it", func() bool {
			_, listed := provider.cache.touch(cacheName{file: files[i].CID})
			return listed
		})
	}
	ask(0)
	ask(1)
	provider.keep(random(1, mib)) // its user has this one too
	ask(0)
	ask(2)
	if !cached(files[0]) || cached(files[1]) || !cached(files[2]) || cached(files[3]) {
		t.Fatalf("cached: %v %v %v %v", cached(files[0]), cached(files[1]), cached(files[2]), cached(files[3]))
	}
	for _, n := range []*testNode{provider, reader} {
		if _, err := n.pathOf(cas.Name{CID: files[1].CID}); err != nil {
			t.Fatalf("an eviction took a user's file: %v", err)
		}
	}
	sharer.stop()
	ask(2)

	provider.submit(bond.Set{Key: "cache-size", Value: "0"})
	eventually(t, "the cache empties", func() bool { return !cached(files[0]) && !cached(files[2]) })
}

func TestKeyedCache(t *testing.T) {
	w := newWorld(t, 1)
	provider := w.providers[0]
	provider.submit(bond.Set{Key: "cache-size", Value: "12 KiB"})
	want := func(key, value string) {
		t.Helper()
		got, err := provider.Cached(t.Context(), key)
		if string(got) != value || (value == "") != errors.Is(err, fault.NotFound) {
			t.Fatalf("%s: got %q, %v", key, got, err)
		}
	}
	for _, pair := range [][2]string{{"a", "same"}, {"b", "old"}, {"b", "same"}, {"c", "3"}} {
		ok(t, provider.KeepCached(t.Context(), pair[0], []byte(pair[1])))
	}
	restarted := New(Config{Store: provider.store, Net: provider.net, Ledger: provider.ledger, Account: provider.key, Log: provider.log})
	provider = &testNode{Service: restarted}
	want("b", "same")
	want("c", "3")
	want("a", "same")
	ok(t, provider.KeepCached(t.Context(), "d", []byte("4")))
	want("b", "")
	want("a", "same")
	if err := provider.KeepCached(t.Context(), "e", bytes.Repeat([]byte("x"), 13<<10)); !errors.Is(err, fault.Refused) {
		t.Fatalf("an entry over the cache's size gave %v", err)
	}
	for held, err := range provider.store.List() {
		if _, hidden := provider.store.Locate(cas.Name{CID: held.CID}, provider.channel); err != nil || hidden == nil {
			t.Fatalf("a keyed entry can be fetched as a file: %v", err)
		}
	}
}

func TestServingSideEnforcesPermissions(t *testing.T) {
	w := newWorld(t, 1)
	provider, reader := w.providers[0], w.addMember()
	object := provider.put(random(1, 40*mib), 1)
	name := cas.Name{CID: object.CID}
	reader.syncWith(provider)

	// The revocation comes while the stream is open, and the reader checks nothing more.
	revoke := sync.OnceFunc(func() { provider.submit(bond.Permit{Account: reader.account, Revoke: bond.RequestFiles}) })
	provider.onSend(func(_ peer.ID, id cid.Cid, data []byte) ([]byte, error) {
		if id.Type() == cid.Raw {
			revoke()
		}
		return data, nil
	})
	reader.mustFail(name, fault.Refused, "request-files")
	if sent := provider.sent.Load(); sent > 2*mib {
		t.Fatalf("%d bytes were sent", sent)
	}
	if _, err := reader.locate(t.Context(), provider.self, name); !errors.Is(err, fault.Refused) {
		t.Fatalf("locate gave %v", err)
	}

	provider.submit(bond.Permit{Account: reader.account, Grant: bond.RequestFiles, Revoke: bond.ProvideFiles})
	reader.syncWith(provider)
	reader.mustGet(name, random(1, 40*mib))
	if _, err := provider.probe(t.Context(), alert{Accused: reader.self, Root: object.CID, Block: object.CID}); !errors.Is(err, fault.Refused) {
		t.Fatalf("a member who may not provide answered %v", err)
	}
	if _, err := reader.upload(reader.keep(random(2, 10))); !errors.Is(err, fault.Refused) {
		t.Fatalf("its upload gave %v", err)
	}
}
