package peering

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/boxo/bitswap/message"
	pb "github.com/ipfs/boxo/bitswap/message/pb"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/bitswap"
	"github.com/surety-store/surety/internal/fault"
)

func mustFailWith(t *testing.T, err, kind error, words string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want %v with %q", err, kind, words)
	}
}

func (n *testNode) register(p *ipfsPeer) {
	n.t.Helper()
	n.submit(bond.RegisterPeer{Peer: p.ID(), Addrs: p.record().Addrs, Source: true})
}

func (n *testNode) uploadFrom(p *ipfsPeer, o cas.Object) ([][]peer.ID, error) {
	return n.Upload(n.t.Context(), bond.Commit{Items: []bond.Item{{Object: o}}, Source: p.ID()}, func(int, int64, int64) {})
}

func TestLendingToIPFS(t *testing.T) {
	w := newWorld(t, 1)
	owner, member, client := w.providers[0], w.addMember(), w.newIPFSPeer()
	defer bitswap.Serve(owner.host, func() []bitswap.Lender { return []bitswap.Lender{owner.Lender()} }).Close()
	ok(t, client.Connect(t.Context(), peer.AddrInfo{ID: owner.self, Addrs: owner.host.Addrs()}))
	wants, err := client.NewStream(t.Context(), owner.self, bitswap.Protocol)
	ok(t, err)
	data := random(30, 2*mib)
	object := owner.put(data, 1)
	_, leaves := w.newIPFSPeer().add(data)

	ask := func(id cid.Cid, kind pb.Message_Wantlist_WantType) (block []byte, has bool) {
		t.Helper()
		client.heard.Delete(id)
		m := message.New(false)
		m.AddEntry(id, 1, kind, true)
		ok(t, m.ToNetV1(wants))
		eventually(t, "an answer", func() bool {
			answer, heard := client.heard.Load(id)
			block, _ = answer.([]byte)
			has = answer != false
			return heard
		})
		return block, has
	}
	gets := func(id cid.Cid, want bool) {
		t.Helper()
		_, told := ask(id, pb.Message_Wantlist_Have)
		if block, _ := ask(id, pb.Message_Wantlist_Block); told != want || (block != nil) != want {
			t.Fatalf("told of it: %v, and sent %d bytes; want %v", told, len(block), want)
		}
		m := message.New(false)
		m.Cancel(id)
		ok(t, m.ToNetV1(wants))
	}

	gets(object.CID, false)
	flood := message.New(false)
	for i := range 5000 { // more than may wait at once
		flood.AddEntry(blocks.NewBlock(fmt.Append(nil, i)).Cid(), 1, pb.Message_Wantlist_Block, true)
	}
	ok(t, flood.ToNetV1(wants))
	for _, want := range flood.Wantlist() {
		eventually(t, "every want is answered", func() bool {
			_, heard := client.heard.Load(want.Cid)
			return heard
		})
	}
	ask(leaves[1], pb.Message_Wantlist_Block)
	owner.submit(bond.Set{Key: "public-reads", Value: "true"})
	eventually(t, "a want from before the switch is met", func() bool {
		answer, _ := client.heard.Load(leaves[1])
		block, _ := answer.([]byte)
		return bytes.Equal(block, data[mib:])
	})
	gets(object.CID, true)
	gets(cid.NewCidV0(object.CID.Hash()), true)
	for _, hold := range []cas.Hold{{Reason: cas.Own}, {Reason: cas.Own, Channel: "another"}} {
		private, err := owner.store.PutStream(t.Context(), strings.NewReader("on "+hold.Channel), cas.PutOptions{Hold: hold})
		ok(t, err)
		gets(private.CID, false)
	}
	path, err := owner.pathOf(cas.Name{CID: object.CID})
	ok(t, err)
	flip(t, path, 5)
	if block, has := ask(leaves[0], pb.Message_Wantlist_Block); has {
		t.Fatalf("%d bytes of a rotten block left", len(block))
	}

	owner.submit(bond.Set{Key: "public-reads", Value: "false"})
	gets(object.CID, false)
	member.register(client)
	owner.syncWith(member)
	gets(object.CID, false) // a source is no reader
	member.submit(bond.RegisterPeer{Peer: client.ID()})
	owner.syncWith(member)
	gets(object.CID, true)
	owner.submit(bond.Permit{Account: member.account, Revoke: bond.RequestFiles})
	gets(object.CID, false)
	owner.submit(bond.Permit{Account: member.account, Grant: bond.RequestFiles})
	gets(object.CID, true)
	owner.submit(bond.UnregisterPeer{Peer: client.ID()})
	gets(object.CID, false)
}

func TestIPFSPeerAsSource(t *testing.T) {
	w := newWorld(t, 3)
	member, kubo := w.addMember(), w.newIPFSPeer()
	member.register(kubo)
	const bonded = 100 * mib
	measure := func(o cas.Object) (cas.Object, error) {
		return member.Measure(t.Context(), kubo.record(), cas.Name{CID: o.CID}, nil)
	}

	t.Run("is refused with no bond", func(t *testing.T) {
		object, _ := kubo.add(random(31, 2*mib))
		_, err := measure(object)
		mustFailWith(t, err, fault.Refused, "surety bond post 6291456")
		kubo.wanted.Store(0)
		_, err = member.uploadFrom(kubo, object)
		mustFailWith(t, err, fault.Refused, "takes a bond")
		holder := w.providers[0]
		holder.syncWith(member)
		c := bond.Commitment{Object: object}
		err = holder.pull(t.Context(), &job{}, c, offering(c, []peer.ID{kubo.ID()}), nil)
		if mustFailWith(t, err, fault.Unavailable, "may not be a source"); kubo.wanted.Load() > 0 {
			t.Fatal("a holder asked it for a block")
		}
	})
	member.submit(bond.PostBond{Amount: bonded})

	t.Run("is fetched from by the holders", func(t *testing.T) {
		data := random(32, 5*mib)
		object, _ := kubo.add(data)
		got, err := measure(object)
		if _, kept := member.pathOf(cas.Name{CID: object.CID}); err != nil || got != object || kept == nil {
			t.Fatalf("measured %+v, %v; kept: %v", got, err, kept == nil)
		}
		if holders, err := member.uploadFrom(kubo, object); err != nil || len(holders[0]) < 2 {
			t.Fatalf("holders %v, %v", holders, err)
		}
		member.mustGet(cas.Name{SHA1: object.SHA1}, data)
	})

	t.Run("is fetched from when its member has only committed", func(t *testing.T) {
		object, _ := kubo.add(random(33, 100))
		member.submit(bond.Commit{Items: []bond.Item{{Object: object}}, Source: kubo.ID()})
		member.awaitHolders(object, 3)
	})

	t.Run("is no liar for what an honest peer does", func(t *testing.T) {
		// It repeats to a peer ID all that it ever sent there, and names blocks by another CID.
		var mu sync.Mutex
		sent := map[peer.ID][]blocks.Block{}
		kubo.onSend(func(to peer.ID, right blocks.Block) []blocks.Block {
			mu.Lock()
			defer mu.Unlock()
			renamed, _ := blocks.NewBlockWithCid(right.RawData(), cid.NewCidV1(cid.DagCBOR, right.Cid().Hash()))
			sent[to] = append(sent[to], renamed)
			return append(slices.Clone(sent[to]), right)
		})
		defer kubo.hook.Store(nil)
		var uploads sync.WaitGroup
		for seed := range byte(6) {
			object, _ := kubo.add(append(random(34, mib), seed))
			uploads.Go(func() {
				if _, err := member.uploadFrom(kubo, object); err != nil {
					t.Error(err)
				}
			})
		}
		uploads.Wait()
		// Nor can an alert frame it, with a block that it lacks or that cannot be checked.
		for _, block := range []string{"bafkqaaa", "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku", "bafkrcfgzwm3ydbyvqpdivp2hmt7eqmzg2xsrbdi", helloCID.String()} {
			if _, err := w.providers[0].probe(t.Context(), alert{Accused: kubo.ID(), Block: cid.MustParse(block)}); errors.Is(err, fault.Corrupt) {
				t.Errorf("%s: %v", block, err)
			}
		}
		w.mustBeClean(t, member, bonded)
	})

	t.Run("is asked again for an answer that it lost", func(t *testing.T) {
		object, _ := kubo.add(random(39, 100))
		kubo.onSend(func(peer.ID, blocks.Block) []blocks.Block {
			kubo.hook.Store(nil)
			return nil
		})
		_, err := measure(object)
		ok(t, err)
	})

	t.Run("fails with the block that it lacks", func(t *testing.T) {
		object, leaves := kubo.add(random(35, 3*mib))
		kubo.blocks.Delete(string(leaves[1].Hash()))
		_, err := measure(object)
		mustFailWith(t, err, fault.Unavailable, leaves[1].String())
		_, err = member.uploadFrom(kubo, object)
		mustFailWith(t, err, fault.Unavailable, leaves[1].String())
	})

	t.Run("is tried for the blocks that its member has too", func(t *testing.T) {
		data := random(40, 3*mib)
		whole, leaves := kubo.add(data)
		part, _ := kubo.add(data[:2*mib])
		kubo.blocks.Store(string(leaves[1].Hash()), random(41, mib))
		member.keep(data)
		for _, object := range []cas.Object{whole, part} {
			_, err := measure(object)
			mustFailWith(t, err, fault.Corrupt, leaves[1].String())
		}

		// Nor does what an earlier trial has read count.
		object, leaves := kubo.add(random(42, 3*mib))
		kubo.blocks.Delete(string(leaves[2].Hash()))
		_, err := measure(object)
		mustFailWith(t, err, fault.Unavailable, leaves[2].String())
		kubo.add(random(42, 3*mib))
		kubo.blocks.Store(string(leaves[0].Hash()), random(41, mib))
		_, err = measure(object)
		mustFailWith(t, err, fault.Corrupt, leaves[0].String())
	})

	t.Run("fails if the holders cannot reach it", func(t *testing.T) {
		gone := w.newIPFSPeer()
		object, _ := gone.add(random(36, 100))
		member.register(gone)
		ok(t, gone.Close())
		_, err := member.uploadFrom(gone, object)
		mustFailWith(t, err, fault.Unavailable, "cannot be reached")
	})

	t.Run("burns its member's bond with one bad block", func(t *testing.T) {
		object, leaves := kubo.add(random(37, 9*mib))
		kubo.blocks.Store(string(leaves[6].Hash()), random(38, mib))
		_, err := measure(object)
		mustFailWith(t, err, fault.Corrupt, leaves[6].String())
		w.mustBeClean(t, member, bonded) // its own member tells no one

		// Only the liaison meets it, so the second report is a witness's.
		member.submit(bond.Commit{Items: []bond.Item{{Object: object}}, Source: kubo.ID()})
		eventually(t, "the bond burns", func() bool {
			m, _ := member.record(member)
			return m.Bond == 0
		})
		for _, p := range w.providers {
			if _, err := p.pathOf(cas.Name{CID: object.CID}); err == nil {
				t.Fatal("a holder kept it")
			}
		}
	})
}

func TestWitnessesProbeAnUnregisteredSource(t *testing.T) {
	w := newWorld(t, 1)
	witness, member, kubo := w.providers[0], w.addMember(), w.newIPFSPeer()
	object, leaves := kubo.add(random(43, 2*mib))
	kubo.blocks.Store(string(leaves[1].Hash()), random(44, mib))
	member.submit(bond.PostBond{Amount: mib})
	member.register(kubo)
	member.submit(bond.RegisterPeer{Peer: kubo.ID(), Source: true}) // with no address
	member.submit(bond.UnregisterPeer{Peer: kubo.ID()})
	witness.syncWith(member)
	witness.witness(t.Context(), alert{Accused: kubo.ID(), Root: object.CID, Block: leaves[1]})
	eventually(t, "the bond burns", func() bool {
		m, _ := witness.record(member)
		return m.Bond == 0
	})
}
