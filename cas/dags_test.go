package cas

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/ipfs/boxo/ipld/merkledag"
	boxofs "github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/ipld/unixfs/hamt"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"
	"github.com/ipld/go-ipld-prime/codec/dagcbor"
	"github.com/ipld/go-ipld-prime/codec/dagjson"
	"github.com/ipld/go-ipld-prime/datamodel"
	"github.com/ipld/go-ipld-prime/fluent/qp"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipld/go-ipld-prime/node/basicnode"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/internal/fault"
)

// blocks is a Source in memory, with builders that check nothing.
type blocks map[cid.Cid][]byte

type ref struct {
	id   cid.Cid
	name string
	size uint64
}

func (r ref) named(name string) ref { r.name = name; return r }
func (r ref) sized(size uint64) ref { r.size = size; return r }

func (b blocks) Ask(w Want) <-chan Answer {
	data, ok := b[w.CID]
	if !ok {
		return answered(Block{}, fault.NotFound.Errorf("no block %s", w.CID))
	}
	return answered(Verify(w.CID, bytes.Clone(data)))
}

func (b blocks) add(codec uint64, data []byte) ref {
	id := cid.NewCidV1(codec, must(multihash.Sum(data, multihash.SHA2_256, -1)))
	b[id] = data
	return ref{id: id, size: uint64(len(data))}
}

func (b blocks) raw(data []byte) ref { return b.add(cid.Raw, data) }

func (b blocks) node(data []byte, links ...ref) ref {
	n := merkledag.NodeWithData(data)
	for _, l := range links {
		check(n.AddRawLink(l.name, &ipld.Link{Cid: l.id, Size: l.size}))
	}
	return b.add(cid.DagProtobuf, n.RawData()).sized(0)
}

func (b blocks) file(parts ...ref) ref { return b.fileWith(nil, parts...) }

func (b blocks) fileWith(data []byte, parts ...ref) ref {
	n := boxofs.NewFSNode(boxofs.TFile)
	n.SetData(data)
	for _, p := range parts {
		n.AddBlockSize(p.size)
	}
	return b.node(must(n.GetBytes()), parts...).sized(n.FileSize())
}

func (b blocks) folder(entries ...ref) ref { return b.node(boxofs.FolderPBData(), entries...) }

func (b blocks) symlink(target string) ref { return b.node(must(boxofs.SymlinkData(target))) }

func (b blocks) shard(fanout uint64, slots byte, links ...ref) ref {
	return b.node(must(boxofs.HAMTShardData([]byte{slots}, fanout, hamt.HashMurmur3)), links...)
}

// document returns a DAG-CBOR or DAG-JSON block with each link at its name, and again in a list at "all".
func (b blocks) document(codec uint64, links ...ref) ref {
	n := must(qp.BuildMap(basicnode.Prototype.Any, -1, func(m datamodel.MapAssembler) {
		for _, l := range links {
			qp.MapEntry(m, l.name, qp.Link(cidlink.Link{Cid: l.id}))
		}
		qp.MapEntry(m, "all", qp.List(-1, func(list datamodel.ListAssembler) {
			for _, l := range links {
				qp.ListEntry(list, qp.Link(cidlink.Link{Cid: l.id}))
			}
		}))
	}))
	encode := dagcbor.Encode
	if codec == cid.DagJSON {
		encode = dagjson.Encode
	}
	var data bytes.Buffer
	check(encode(n, &data))
	return b.add(codec, data.Bytes())
}

func inline(codec uint64, data []byte) ref {
	return ref{id: cid.NewCidV1(codec, must(multihash.Sum(data, multihash.IDENTITY, -1))), size: uint64(len(data))}
}

// car returns a CAR file of version 1 with every block, needed or not, in the order of their CIDs.
func (b blocks) car(roots ...ref) []byte {
	var ids []cid.Cid
	for _, r := range roots {
		ids = append(ids, r.id)
	}
	var file bytes.Buffer
	w := must(storage.NewWritable(&file, ids, car.WriteAsCarV1(true), car.StoreIdentityCIDs(true)))
	for _, id := range slices.SortedFunc(maps.Keys(b), func(x, y cid.Cid) int { return cmp.Compare(x.KeyString(), y.KeyString()) }) {
		check(w.Put(context.Background(), id.KeyString(), b[id]))
	}
	return file.Bytes()
}

func asVersion2(v1 []byte) []byte {
	var v2 bytes.Buffer
	check(car.WrapV1(bytes.NewReader(v1), &v2))
	return v2.Bytes()
}

// nested applies wrap to r so many times.
func nested(times int, r ref, wrap func(ref) ref) ref {
	for range times {
		r = wrap(r)
	}
	return r
}

// hostileDAGs returns DAGs that must be refused, by what is wrong with them.
func hostileDAGs(b blocks) map[string]ref {
	x := b.raw([]byte("x"))
	lying := boxofs.NewFSNode(boxofs.TFile)
	lying.AddBlockSize(1)
	lying.UpdateFilesize(5)
	return map[string]ref{
		"parent's name":       b.folder(x.named("..")),
		"own name":            b.folder(x.named(".")),
		"empty name":          b.folder(x.named("")),
		"path as a name":      b.folder(x.named("../escaped")),
		"absolute name":       b.folder(x.named("/escaped")),
		"NUL in a name":       b.folder(x.named("a\x00b")),
		"bad name further in": b.folder(x.named("a"), b.folder(x.named("..")).named("b")),
		"name twice":          b.folder(x.named("a"), x.named("a")),
		"link, then folder":   b.folder(b.symlink("..").named("a"), b.folder(x.named("escaped")).named("a")),
		"leaf too short":      b.file(x, x.sized(2)),
		"leaf too long":       b.file(x, b.raw([]byte("xyz")).sized(1)),
		"branch too small":    b.file(b.file(x, x).sized(5 * mib)),
		"wrong total":         b.node(must(lying.GetBytes()), x),
		"link without a size": b.node(boxofs.FilePBData(nil, 0), x),
		"size overflows":      b.file(x.sized(1<<62), x.sized(1<<62)),
		"folder in a file":    b.file(x, b.folder().sized(1)),
		"deep file":           nested(maxFileDepth+1, x, func(r ref) ref { return b.file(r) }),
		"deep tree":           nested(maxTreeDepth, b.folder(), func(r ref) ref { return b.folder(r.named("d")) }),
		"bomb of empty parts": nested(40, b.raw(nil), func(r ref) ref { return b.file(r, r, r) }),
		"bomb of folders":     nested(40, x, func(r ref) ref { return b.folder(r.named("a"), r.named("b")) }),
		"bomb of shards":      nested(7, b.shard(256, 0), func(r ref) ref { return b.shard(256, 3, r.named("00"), r.named("01")) }),
		"endless shard":       nested(9, b.shard(256, 0), func(r ref) ref { return b.shard(256, 1, r.named("00")) }),
		"name twice in shard": b.shard(256, 3, x.named("00a"), x.named("01a")),
		"bad name in a shard": b.shard(256, 1, x.named("00..")),
		"file as a shard":     b.shard(256, 1, x.named("00")),
		"huge fan-out":        b.shard(1<<40, 0),
		"slots without links": b.shard(256, 7),
		"not protobuf":        b.add(cid.DagProtobuf, []byte("\xff\xff")),
		"not UnixFS":          b.folder(b.add(cid.DagCBOR, []byte{0xa0}).named("a")),
	}
}
