package peering

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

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

	t.Run("fail no other that they wait with", func(t *testing.T) {
		member.t = t
		refused, mismatched := member.keep(random(0, size)), member.keep(random(30, size))
		refused.SHA1[0] ^= 1 // its CID is accepted with the right one
		mismatched.SHA1[0] ^= 1
		errs := uploadAll(t, slices.Insert(keepMany(40, 6), 3, refused, mismatched))
		if !errors.Is(errs[3], fault.Refused) || !errors.Is(errs[4], fault.Corrupt) || !strings.Contains(errs[4].Error(), "SHA-1") || onDisk(mismatched) > 0 {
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
			m := parcelMessage{member.ledger.Head().Height, []parcelFile{f}}
			answer, err := stream.Ask[parcelAnswer](t.Context(), from.net, holder.self, parcelProtocol, m)
			ok(t, err)
			return len(answer.Stored) > 0 || onDisk(o) > 0
		}
		right := parcelFile{all[0].Serial, o.CID, data}
		if taken(w.providers[1], right) || taken(member, parcelFile{right.Serial + 1, o.CID, data}) || taken(member, parcelFile{right.Serial, o.CID, data[1:]}) {
			t.Fatal("a wrong parcel was taken")
		} else if !taken(member, right) {
			t.Fatal("the right parcel was not taken")
		}
	})
}
