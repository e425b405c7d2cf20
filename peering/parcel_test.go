package peering

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

func TestSmallUploads(t *testing.T) {
	const size = 3000
	w := newWorld(t, 3)
	member := w.addMember()
	onDisk := func(o cas.Object) (copies int) {
		for _, p := range w.providers {
			if _, err := p.pathOf(cas.Name{CID: o.CID}); err == nil {
				copies++
			}
		}
		return copies
	}
	uploadAll := func(t *testing.T, objects []cas.Object) []error {
		var uploads sync.WaitGroup
		errs := make([]error, len(objects))
		for i, o := range objects {
			uploads.Go(func() {
				if _, errs[i] = member.upload(o); errs[i] == nil && onDisk(o) < safeCopies {
					t.Errorf("upload %d returned with %d copies", i, onDisk(o))
				}
			})
		}
		uploads.Wait()
		return errs
	}
	dropped := func(err error, why string) bool {
		return errors.Is(err, fault.Corrupt) && strings.Contains(err.Error(), why) &&
			strings.Contains(err.Error(), "does not match its commitment; it is dropped, with no refund")
	}
	keepMany := func(first, n byte) (objects []cas.Object) {
		for seed := range n {
			objects = append(objects, member.keep(random(first+seed, size)))
		}
		return objects
	}

	t.Run("share commitments, go in parcels, and are each paid for once", func(t *testing.T) {
		member.t = t
		objects := keepMany(0, 20)
		ok(t, errors.Join(uploadAll(t, objects)...))
		commits, settled := 0, uint64(0)
		for e, err := range member.ledger.View().Statement(member.account, 0) {
			if ok(t, err); e.Occasion == bond.OnCommitment {
				commits++
			} else if e.Occasion == bond.OnSettlement {
				settled += e.Bytes
			}
		}
		if all := int64(len(objects)) * size; commits >= len(objects) || settled != uint64(all) || member.sent.Load() < safeCopies*all {
			t.Fatalf("%d commitments, %d bytes settled and %d sent, of %d", commits, settled, member.sent.Load(), all)
		}
		for _, o := range objects {
			member.awaitHolders(o, 3)
		}
	})

	t.Run("fail no other that they wait with, nor wait for a silent holder", func(t *testing.T) {
		member.t = t
		defer member.hook.Store(nil)
		member.onSend(func(to peer.ID, _ cid.Cid, data []byte) ([]byte, error) {
			if to == w.providers[2].self {
				<-t.Context().Done()
			}
			return data, nil
		})
		refused, mismatched := member.keep(random(0, size)), member.keep(random(30, size))
		refused.SHA1[0] ^= 1 // its CID is accepted with the right one
		mismatched.SHA1[0] ^= 1
		errs := uploadAll(t, slices.Insert(keepMany(40, 6), 3, refused, mismatched))
		if !errors.Is(errs[3], fault.Refused) || !dropped(errs[4], "SHA-1") || onDisk(mismatched) > 0 {
			t.Fatalf("got %v and %v", errs[3], errs[4])
		}
		ok(t, errors.Join(slices.Delete(errs, 3, 5)...))
	})

	t.Run("are taken only from their upload key, and as committed", func(t *testing.T) {
		member.t = t
		data, holder := random(50, size), w.providers[0]
		o := member.keep(data)
		member.submit(bond.Commit{Items: []bond.Item{{Object: o}}})
		all, err := member.ledger.View().ByCID(o.CID)
		ok(t, err)
		taken := func(from *testNode, f parcelFile) bool {
			answer, err := from.handOver(t.Context(), holder.self, []parcelFile{f})
			ok(t, err)
			return len(answer.Stored) > 0 || onDisk(o) > 0
		}
		right := parcelFile{all[0].Serial, o.CID, data}
		if taken(w.providers[1], right) || taken(member, parcelFile{right.Serial + 1, o.CID, data}) {
			t.Fatal("a wrong parcel was taken")
		} else if !taken(member, right) {
			t.Fatal("the right parcel was not taken")
		}
	})

	t.Run("do not queue behind large ones", func(t *testing.T) {
		member.t = t
		for range pushBudget / mostPush {
			release, err := member.pushes.take(t.Context(), mostPush)
			ok(t, err)
			defer release()
		}
		ok(t, errors.Join(uploadAll(t, []cas.Object{member.keep(random(60, size)), member.keep(random(61, 2*maxParcelled))})...))
	})

	t.Run("get heartbeats from a node with a receive limit", func(t *testing.T) {
		member.t, w.limits.Receive = t, 16_000
		slow := w.addMember()
		w.limits.Receive = 0
		defer slow.stop()
		eventually(t, "it connects", func() bool { return w.providers[0].net.Connected(slow.self) })
		m := parcelMessage{Files: []parcelFile{{CID: member.keep(random(62, size)).CID, Bytes: random(62, parcelBytes)}}}
		answer, err := stream.Ask[parcelAnswer](t.Context(), w.providers[0].net, slow.self, parcelProtocol, m)
		if ok(t, err); !answer.Busy {
			t.Fatalf("got %+v", answer)
		}
	})

	t.Run("with bad bytes are dropped, and their sender banned", func(t *testing.T) {
		liar := w.addMember()
		liar.t = t
		for _, p := range w.providers {
			eventually(t, "it connects", func() bool { return liar.net.Connected(p.self) })
		}
		liar.lieTo()
		if _, err := liar.upload(liar.keep(random(70, size))); !dropped(err, "bad bytes") {
			t.Fatalf("got %v", err)
		}
		i := slices.IndexFunc(w.providers, func(p *testNode) bool { _, banned := p.bans.reason(liar.self); return banned })
		if i < 0 {
			t.Fatal("no holder has banned it")
		}
		if _, err := liar.handOver(t.Context(), w.providers[i].self, nil); err == nil {
			t.Fatal("a banned node's parcel was answered")
		}
	})

	t.Run("are renewed while their parcel waits, which holds up no large one", func(t *testing.T) {
		member.t = t
		w.providers[0].submit(bond.Set{Key: "upload-expiry", Value: "6s"})
		member.syncWith(w.providers[0])
		small, large := member.keep(random(80, size)), member.keep(random(81, leastPush+1))
		ok(t, member.pushes.small.Acquire(t.Context(), pushBudget))
		failed := make(chan error, 1)
		go func() {
			_, err := member.Upload(t.Context(), bond.Commit{Items: []bond.Item{{Object: small}, {Object: large}}}, func(int, int64, int64) {})
			failed <- err
		}()
		member.awaitHolders(large, 3)
		expiries := map[bond.Deadline]bool{}
		eventually(t, "it is renewed", func() bool {
			if all, _ := member.ledger.View().ByCID(small.CID); len(all) > 0 {
				expiries[all[0].Expires] = true
			}
			return len(expiries) > 1
		})
		member.pushes.small.Release(pushBudget)
		ok(t, <-failed)
	})
}
