package peering

import (
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func TestHoldersCopyWhileTheLiaisonReceives(t *testing.T) {
	w := newWorld(t, 3)
	member, outsider := w.addMember(), w.addMember()
	// pause has the uploader stop before a late block until every other holder has some, and then calls next.
	pause := func(object cas.Object, next func(liaison peer.ID) error) {
		var blocks atomic.Int64
		member.sent.Store(0)
		member.onSend(func(to peer.ID, _ cid.Cid, data []byte) ([]byte, error) {
			if blocks.Add(1) != 9 {
				return data, nil
			}
			liaison := w.providers[slices.IndexFunc(w.providers, func(p *testNode) bool { return p.self == to })]
			eventually(t, "all holders have a part", func() bool {
				return !slices.ContainsFunc(w.providers, func(p *testNode) bool {
					have, _ := p.jobs.progress(object.CID)
					return have == 0
				})
			})
			if !liaison.mayFollow(w.providers[0].self, object.CID) || liaison.mayFollow(outsider.self, object.CID) {
				t.Error("others than the holders may follow an upload")
			}
			return data, next(to)
		})
	}

	object := member.keep(random(1, 10*mib))
	pause(object, func(peer.ID) error { return nil })
	holders, err := member.upload(object)
	if ok(t, err); len(holders) < 2 || member.sent.Load() != object.DAGSize {
		t.Fatalf("holders %v, sent %d of %d", holders, member.sent.Load(), object.DAGSize)
	}
	member.awaitHolders(object, 3)

	// The next liaison goes on from what it has copied.
	object = member.keep(random(2, 10*mib))
	pause(object, func(peer.ID) error { return errors.New("reset") })
	holders, err = member.upload(object)
	if ok(t, err); len(holders) < 2 || member.sent.Load() >= 2*object.Size-2*mib {
		t.Fatalf("holders %v, sent %d of %d", holders, member.sent.Load(), object.DAGSize)
	}
	member.awaitHolders(object, 3)
	committed, err := Committed(member.ledger.View(), cas.Name{CID: object.CID})
	ok(t, err)
	for _, p := range w.providers {
		if p.self == holders[0] {
			if billed := p.receipts.of([]bond.Copy{{Serial: committed[0].Serial}}); len(billed) != 1 || int64(billed[0].Bytes) < object.Size {
				t.Errorf("the liaison's receipt is %v, for %d bytes", billed, object.Size)
			}
		}
	}

	object = member.keep(random(3, 10*mib))
	object.SHA1[0] ^= 1
	pause(object, func(peer.ID) error { return nil })
	if _, err := member.upload(object); !errors.Is(err, fault.Corrupt) {
		t.Fatalf("got %v", err)
	}
	for _, p := range w.providers {
		eventually(t, "nothing stays of a rejected upload", func() bool {
			unfinished, err := p.store.Unfinished(p.channel)
			_, absent := p.store.Stat(object.CID)
			return err == nil && len(unfinished) == 0 && absent != nil
		})
	}
}
