package peering

import (
	"errors"
	"maps"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func TestUpload(t *testing.T) {
	w := newWorld(t, 3)
	member := w.addMember()
	nowhere := func(t *testing.T, o cas.Object) {
		t.Helper()
		for _, p := range w.providers {
			if path, err := p.pathOf(cas.Name{CID: o.CID}); err == nil {
				t.Fatalf("a refused upload lies at %s", path)
			}
		}
		if _, holders, _ := Accepted(member.ledger.View(), cas.Name{CID: o.CID}); holders != nil {
			t.Fatalf("a refused upload was accepted by %v", holders)
		}
	}
	begin := func(t *testing.T) {
		member.t = t
		member.hook.Store(nil)
		member.sent.Store(0)
	}

	t.Run("leaves the uploader once, and is on two disks on return", func(t *testing.T) {
		begin(t)
		object := member.keep(random(1, 9*mib))
		holders, err := member.upload(object)
		if ok(t, err); len(holders) < 2 || member.sent.Load() != object.DAGSize {
			t.Fatalf("holders %v, sent %d of %d", holders, member.sent.Load(), object.DAGSize)
		}
		for _, p := range w.providers {
			if _, err := p.pathOf(cas.Name{SHA1: object.SHA1}); err != nil && (p.self == holders[0] || p.self == holders[1]) {
				t.Fatal(err)
			}
		}
		member.awaitHolders(object, 3)

		member.submit(bond.Delete{Objects: bond.SelectAll()})
		for _, p := range w.providers {
			eventually(t, "a holder frees it and says so", func() bool {
				_, err := p.pathOf(cas.Name{CID: object.CID})
				removals := maps.Collect(p.ledger.View().Removals(p.self, 0))
				return err != nil && len(removals) == 0
			})
		}
	})

	t.Run("is refused before its commitment", func(t *testing.T) {
		begin(t)
		object := member.keep(random(2, mib))
		err := member.push(t.Context(), w.providers[0].self, offer{Serial: 1, CID: object.CID}, member.uploadToll, nil)
		if !errors.Is(err, fault.Refused) || member.sent.Load() != 0 {
			t.Fatalf("got %v after %d bytes", err, member.sent.Load())
		}
	})

	t.Run("is cut off at its commitment", func(t *testing.T) {
		begin(t)
		object := member.keep(random(3, 12*mib))
		object.Size, object.DAGSize = 2*mib, 2*mib+200
		_, err := member.upload(object)
		if !errors.Is(err, fault.Corrupt) || !strings.Contains(err.Error(), "no refund") || member.sent.Load() > object.DAGSize {
			t.Fatalf("got %v after %d bytes", err, member.sent.Load())
		}
		nowhere(t, object)
	})

	t.Run("is refused if its SHA-1 differs", func(t *testing.T) {
		begin(t)
		object := member.keep(random(4, 2*mib))
		object.SHA1[0] ^= 1
		if _, err := member.upload(object); !errors.Is(err, fault.Corrupt) || !strings.Contains(err.Error(), "SHA-1") {
			t.Fatalf("got %v", err)
		}
		nowhere(t, object)
	})

	t.Run("goes on after it broke off", func(t *testing.T) {
		begin(t)
		var blocks atomic.Int64
		member.onSend(func(_ peer.ID, _ cid.Cid, data []byte) ([]byte, error) {
			if blocks.Add(1) == 5 {
				return nil, errors.New("reset")
			}
			return data, nil
		})
		member.put(random(5, 9*mib), 3)
	})

	t.Run("from a bonded member is pulled, with no push", func(t *testing.T) {
		bonded := w.addMember()
		object, _ := bonded.share(random(6, 2*mib))
		bonded.submit(bond.Commit{Items: []bond.Item{{Object: object}}})
		bonded.awaitHolders(object, 3)
	})

	t.Run("is refused if its bytes are not those of its CID", func(t *testing.T) {
		begin(t)
		member.lieTo()
		object := member.keep(random(7, 2*mib))
		if _, err := member.upload(object); !errors.Is(err, fault.Corrupt) || !strings.Contains(err.Error(), "bad bytes") {
			t.Fatalf("got %v", err)
		}
		nowhere(t, object)
	})
}

func TestNewHolderCopiesWhatItOwes(t *testing.T) {
	w := newWorld(t, 1)
	data := random(1, 3*mib)
	object := w.providers[0].put(data, 1)
	late := w.addProvider()
	late.awaitHolders(object, 2)
	if _, err := late.pathOf(cas.Name{SHA1: object.SHA1}); err != nil {
		t.Fatal(err)
	}
}
