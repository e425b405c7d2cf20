package peering

import (
	"sync"
	"sync/atomic"

	"github.com/ipfs/boxo/bitswap/message"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-msgio"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/bitswap"
)

// ipfsPeer speaks Bitswap in Boxo's encoding and, like Kubo, sends each message on a new stream.
type ipfsPeer struct {
	host.Host
	w      *world
	blocks sync.Map // bytes by multihash
	// heard has what peers have answered, by CID: bytes, or else whether they have the block.
	heard  sync.Map
	wanted atomic.Int64
	// hook, if set, gives the blocks to send in place of the right one.
	hook atomic.Pointer[func(to peer.ID, right blocks.Block) []blocks.Block]
}

func (w *world) newIPFSPeer() *ipfsPeer {
	h, err := libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableRelay(), libp2p.DisableMetrics(),
		libp2p.ResourceManager(&network.NullResourceManager{}))
	ok(w.t, err)
	w.t.Cleanup(func() { _ = h.Close() })
	p := &ipfsPeer{Host: h, w: w}
	h.SetStreamHandler(bitswap.Protocol, p.handle)
	return p
}

func (p *ipfsPeer) record() bond.IPFSPeer {
	return bond.IPFSPeer{Peer: p.ID(), Addrs: []string{p.Addrs()[0].String()}}
}

// add takes the blocks of a file, which it has made in a store of its own. It returns the leaves too.
func (p *ipfsPeer) add(data []byte) (o cas.Object, leaves []cid.Cid) {
	t := p.w.t
	store, err := cas.Open(t.TempDir(), cas.Options{Log: p.w.providers[0].log})
	ok(t, err)
	defer store.Close()
	maker := testNode{t: t, Service: &Service{store: store, channel: "ipfs"}}
	o = maker.keep(data)
	reader, err := store.Reader(o.CID, cas.AnyChannel)
	ok(t, err)
	for due := []cid.Cid{o.CID}; len(due) > 0; due = due[1:] {
		b, err := reader.Block(due[0])
		ok(t, err)
		p.blocks.Store(string(due[0].Hash()), b.Bytes())
		links, err := b.Links()
		ok(t, err)
		for _, l := range links {
			due, leaves = append(due, l.CID), append(leaves, l.CID)
		}
	}
	return o, leaves
}

func (p *ipfsPeer) onSend(hook func(to peer.ID, right blocks.Block) []blocks.Block) {
	p.hook.Store(&hook)
}

func (p *ipfsPeer) handle(s network.Stream) {
	defer s.Close()
	for in := msgio.NewVarintReaderSize(s, network.MessageSizeMax); ; {
		m, _, err := message.FromMsgReader(in)
		if err != nil {
			return
		}
		for _, b := range m.Blocks() {
			p.heard.Store(b.Cid(), b.RawData())
		}
		for _, id := range m.Haves() {
			p.heard.Store(id, true)
		}
		for _, id := range m.DontHaves() {
			p.heard.Store(id, false)
		}
		for _, want := range m.Wantlist() { // in no order
			p.wanted.Add(1)
			p.answer(s.Conn().RemotePeer(), want.Cid)
		}
	}
}

func (p *ipfsPeer) answer(to peer.ID, id cid.Cid) {
	data, found := p.blocks.Load(string(id.Hash()))
	if !found {
		m := message.New(false)
		m.AddDontHave(id)
		p.send(to, m)
		return
	}
	right, _ := blocks.NewBlockWithCid(data.([]byte), id)
	answers := []blocks.Block{right}
	if hook := p.hook.Load(); hook != nil {
		answers = (*hook)(to, right)
	}
	for _, b := range answers {
		m := message.New(false)
		m.AddBlock(b)
		p.send(to, m)
	}
}

// send drops a message to a peer that has gone.
func (p *ipfsPeer) send(to peer.ID, m message.BitSwapMessage) {
	if s, err := p.NewStream(network.WithNoDial(p.w.t.Context(), "test"), to, bitswap.Protocol); err == nil {
		_ = m.ToNetV1(s)
		_ = s.Close()
	}
}
