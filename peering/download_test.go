package peering

import (
	"bytes"
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

func TestDownload(t *testing.T) {
	w := newWorld(t, 3)
	uploader, reader := w.addMember(), w.addMember()
	data := random(1, 40*mib)
	object := uploader.put(data, 3)
	name := cas.Name{SHA1: object.SHA1}
	reader.syncWith(uploader)
	begin := func(t *testing.T) {
		reader.t = t
		ok(t, reader.Release(object.CID, cas.Own))
		for _, p := range w.providers {
			p.hook.Store(nil)
		}
		sentBy(w.providers)
	}

	t.Run("from several sources at once", func(t *testing.T) {
		begin(t)
		// No provider sends a leaf until all three have been asked for one.
		var asked sync.WaitGroup
		for _, p := range w.providers {
			asked.Add(1)
			once := sync.OnceFunc(asked.Done)
			p.onSend(func(_ peer.ID, id cid.Cid, data []byte) ([]byte, error) {
				if id.Type() == cid.Raw {
					once()
					asked.Wait()
				}
				return data, nil
			})
		}
		reader.mustGet(name, data)
	})

	t.Run("a range without the rest", func(t *testing.T) {
		begin(t)
		var got bytes.Buffer
		const start, end = 30*mib - 5, 30*mib + 5
		ok(t, reader.Open(t.Context(), name, func(p cas.Place, src cas.Source) error {
			return cas.Read(t.Context(), src, p.CID, start, end, &got)
		}))
		// Two blocks and their parent; a slow machine may ask for one twice.
		if sent := sentBy(w.providers); !bytes.Equal(got.Bytes(), data[start:end]) || sent > 5*mib {
			t.Fatalf("got %x for %d bytes sent", got.Bytes(), sent)
		}
	})

	t.Run("past a source that stalls, which burns nothing", func(t *testing.T) {
		begin(t)
		resume := make(chan struct{})
		defer close(resume)
		for _, p := range w.providers[:2] {
			p.onSend(func(_ peer.ID, _ cid.Cid, data []byte) ([]byte, error) {
				<-resume
				return data, nil
			})
		}
		reader.mustGet(name, data)
		for _, p := range w.providers {
			if _, banned := reader.bans.reason(p.self); banned {
				t.Fatal("a stall was taken for a lie")
			}
		}
	})

	t.Run("through streams that break inside a block", func(t *testing.T) {
		begin(t)
		for _, p := range w.providers {
			var blocks atomic.Int64
			p.onSend(func(_ peer.ID, _ cid.Cid, data []byte) ([]byte, error) {
				if blocks.Add(1) == 8 {
					return data[:len(data)/2], errors.New("reset")
				}
				return data, nil
			})
		}
		reader.mustGet(name, data)
		if n := reader.logged.count("bad bytes"); n > 0 {
			t.Fatal("a reset was taken for a lie")
		}
	})

	t.Run("resumed after the reader gave up", func(t *testing.T) {
		begin(t)
		ctx, giveUp := context.WithCancel(t.Context())
		defer giveUp()
		_, err := reader.Get(ctx, name, nil, func(done, _ int64) {
			if done >= 24*mib {
				giveUp()
			}
		})
		if !errors.Is(err, context.Canceled) {
			t.Fatalf("got %v", err)
		}
		var again sync.Map
		for _, p := range w.providers {
			p.onSend(func(_ peer.ID, id cid.Cid, data []byte) ([]byte, error) {
				again.Store(id, true)
				return data, nil
			})
		}
		reader.mustGet(name, data)
		blocks := 0
		again.Range(func(_, _ any) bool { blocks++; return true })
		if blocks > 20 {
			t.Fatalf("%d of 40 blocks were sent after 24 had arrived", blocks)
		}
	})

	t.Run("an unknown name", func(t *testing.T) {
		begin(t)
		reader.mustFail(cas.Name{SHA1: cas.SHA1{1}}, fault.NotFound, "no one in the channel knows")
	})

	t.Run("a known name whose holders are down", func(t *testing.T) {
		begin(t)
		for _, p := range w.providers {
			p.stop()
		}
		reader.mustFail(name, fault.Unavailable, w.providers[0].self.String())
	})
}

func TestSharedFileAndPageAreFoundThroughTheDHT(t *testing.T) {
	w := newWorld(t, 2)
	sharer := w.addMember()
	data := random(2, 45_000_000)
	object, _ := sharer.share(data)
	page := data[20_000_000:40_000_000]
	manifest := fmt.Appendf(nil, `{"size":45000000,"sha1":"%x","chunks":[{"start":0,"end":20000000,"sha1":"%x"},{"start":20000000,"end":40000000,"sha1":"%x"},{"start":40000000,"end":45000000,"sha1":"%x"}]}`,
		sha1.Sum(data), sha1.Sum(data[:20_000_000]), sha1.Sum(page), sha1.Sum(data[40_000_000:]))
	for _, c := range []struct {
		name cas.Name
		want []byte
	}{
		{cas.Name{SHA1: object.SHA1}, data},
		{cas.Name{CID: object.CID}, data},
		{cas.Name{SHA1: sha1.Sum(page)}, page},
		{cas.Name{SHA1: object.Manifest}, manifest},
	} {
		reader := w.addMember()
		sharer.syncWith(reader)
		if records, err := Committed(reader.ledger.View(), c.name); err != nil || len(records) > 0 || reader.host.Connected(sharer.self) {
			t.Fatalf("the reader has another way to the file: %v, %v", records, err)
		}
		reader.mustGet(c.name, c.want)
		if sent := sharer.sent.Swap(0); sent > int64(len(c.want))+3*mib {
			t.Errorf("%d bytes were sent for %d", sent, len(c.want))
		}
		reader.stop()
	}
}

func TestSourceRuleIsExact(t *testing.T) {
	w := newWorld(t, 2)
	owner, sharer, reader := w.providers[0], w.addMember(), w.addMember()
	data := random(3, 3*mib)
	object, _ := sharer.share(data)
	name := cas.Name{CID: object.CID}
	const needed = 2 * 3 * mib
	if m, _ := sharer.record(sharer); m.Bond != needed {
		t.Fatalf("posted %d, want %d", m.Bond, needed)
	}

	owner.submit(bond.Set{Key: "min-bond", Value: strconv.Itoa(needed + 1)})
	reader.syncWith(owner)
	reader.mustFail(name, fault.Unavailable, "may not be a source")
	if sent := sharer.sent.Load(); sent != 0 {
		t.Fatalf("%d bytes were taken from a peer bonded one unit too low", sent)
	}
	eventually(t, "the sharer notices", sharer.Underbonded)

	sharer.submit(bond.PostBond{Amount: 1})
	reader.mustGet(name, data)

	ok(t, reader.Release(object.CID, cas.Own))
	sharer.submit(bond.WithdrawBond{})
	reader.syncWith(sharer)
	reader.mustFail(name, fault.Unavailable, "may not be a source")
}

func TestFalseAliasIsBannedAndReleasesNothing(t *testing.T) {
	w := newWorld(t, 1)
	cheat, reader := w.addMember(), w.addMember()
	object, _ := cheat.share(random(4, 2*mib))
	name := cas.Name{SHA1: cas.SHA1{9}}
	cheat.server.Handle(locateProtocol, func(_ context.Context, c *stream.Conn) error {
		place := wholeOf(object)
		place.Root.SHA1 = name.SHA1
		return stream.Send(c, located{Place: &place, Height: cheat.ledger.Head().Height})
	})
	ok(t, cheat.net.Advertise(t.Context(), dhtKey(name)))

	err := reader.Open(t.Context(), name, func(cas.Place, cas.Source) error {
		t.Error("bytes were released before their SHA-1 was checked")
		return nil
	})
	_, banned := reader.bans.reason(cheat.self)
	if _, kept := reader.pathOf(cas.Name{CID: object.CID}); !errors.Is(err, fault.Corrupt) || !banned || kept == nil {
		t.Fatalf("error %v, banned %v, kept %v", err, banned, kept == nil)
	}
	if reader.logged.count("bad bytes") > 0 {
		t.Fatal("a false alias was treated as bad bytes")
	}
}

func TestContentStaysOnItsChannel(t *testing.T) {
	w := newWorld(t, 1)
	owner, reader := w.providers[0], w.addMember()
	private, err := owner.store.PutStream(t.Context(), bytes.NewReader(random(5, 100)), cas.PutOptions{Hold: cas.Hold{Reason: cas.Own}})
	ok(t, err)
	reader.mustFail(cas.Name{CID: private.CID}, fault.NotFound, "no one")
	if _, err := reader.probe(t.Context(), alert{Accused: owner.self, Root: private.CID, Block: private.CID}); err != nil || owner.sent.Load() != 0 {
		t.Fatalf("asked for directly, a local file was served: %v", err)
	}
	// Nor does a commitment to its name make the provider publish its own copy.
	if _, err := reader.upload(private); err == nil {
		t.Fatal("an upload without bytes was accepted")
	}
}
