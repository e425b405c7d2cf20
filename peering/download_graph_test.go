package peering

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

func blockOf(t *testing.T, codec, hash uint64, data []byte) blocks.Block {
	t.Helper()
	id, err := cid.V1Builder{Codec: codec, MhType: hash}.Sum(data)
	ok(t, err)
	b, err := blocks.NewBlockWithCid(data, id)
	ok(t, err)
	return b
}

// folderOf returns a folder that has one entry under each of the names.
func folderOf(t *testing.T, hash uint64, entry blocks.Block, names ...string) blocks.Block {
	t.Helper()
	folder := merkledag.NodeWithData(unixfs.FolderPBData())
	for _, name := range names {
		ok(t, folder.AddRawLink(name, &ipld.Link{Cid: entry.Cid()}))
	}
	return blockOf(t, cid.DagProtobuf, hash, folder.RawData())
}

// putGraph uploads a DAG-JSON list of links to the parts, and waits for its holders.
func (n *testNode) putGraph(holders int, parts ...blocks.Block) cas.Object {
	t := n.t
	t.Helper()
	var links [][]byte
	for _, b := range parts {
		links = append(links, fmt.Appendf(nil, `{"/":"%s"}`, b.Cid()))
	}
	root := blockOf(t, cid.DagJSON, multihash.SHA2_256, fmt.Appendf(nil, "[%s]", bytes.Join(links, []byte(","))))
	var file bytes.Buffer
	w, err := storage.NewWritable(&file, []cid.Cid{root.Cid()}, car.WriteAsCarV1(true))
	ok(t, err)
	for _, b := range append(parts, root) {
		ok(t, w.Put(t.Context(), b.Cid().KeyString(), b.RawData()))
	}
	o, err := n.store.PutCARStream(t.Context(), &file, cid.Undef, cas.PutOptions{Hold: n.hold(cas.Own, "f")})
	ok(t, err)
	_, err = n.upload(o)
	ok(t, err)
	n.awaitHolders(o, holders)
	return o
}

func TestPartOfAGraphBringsNoStranger(t *testing.T) {
	const hashed, inline = multihash.SHA2_256, multihash.IDENTITY
	w := newWorld(t, 1)
	holder, reader := w.providers[0], w.addMember()
	leaf := blockOf(t, cid.Raw, hashed, random(1, 10_000))
	document := blockOf(t, cid.DagJSON, hashed, []byte("{}"))
	once, twice, mixed := folderOf(t, hashed, leaf, "a"), folderOf(t, hashed, leaf, "a", "b"), folderOf(t, hashed, document, "a")
	graph := holder.putGraph(1, leaf, document, once, twice, mixed)
	reader.syncWith(holder)
	hasGraph := func() bool {
		_, err := reader.store.Stat(graph.CID)
		return err == nil
	}
	comesIn := func(part blocks.Block, root cid.Cid) {
		t.Helper()
		p, err := reader.Get(t.Context(), cas.Name{CID: part.Cid()}, nil, nil)
		if ok(t, err); p.CID != part.Cid() || p.Root.CID != root || hasGraph() != (root == graph.CID) {
			t.Fatalf("got %+v, and has the graph: %v", p, hasGraph())
		}
		ok(t, reader.Release(root, cas.Own))
	}
	for _, part := range []blocks.Block{once, mixed, document} {
		comesIn(part, part.Cid())
	}
	comesIn(twice, graph.CID) // as a tree, it is larger than the graph

	// From here on, the holder says that anything lies in the graph. It need not
	// serve a folder that its CID contains.
	holder.server.Handle(locateProtocol, func(_ context.Context, c *stream.Conn) error {
		q, err := stream.Receive[query](c)
		if err != nil {
			return err
		}
		return stream.Send(c, located{Place: &cas.Place{Root: graph, CID: cid.MustParse(q.CID), Dir: true}})
	})
	small, large := folderOf(t, inline, leaf, "x"), folderOf(t, inline, leaf, "x", "y")
	comesIn(small, small.Cid())
	_, err := reader.Get(t.Context(), cas.Name{CID: large.Cid()}, nil, nil)
	_, banned := reader.bans.reason(holder.self)
	if !errors.Is(err, errFalseLead) || fault.Of(err) != fault.Corrupt || !banned || hasGraph() {
		t.Fatalf("error %v, banned %v, kept %v", err, banned, hasGraph())
	}
}
