package unixfs

import (
	"context"
	"crypto/sha256"
	"slices"

	"github.com/ipfs/boxo/ipld/merkledag"
	boxofs "github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/ipld/unixfs/hamt"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/multiformats/go-multihash"
)

// The profile unixfs-v1-2025.
const (
	LeafSize    = 1 << 20
	fileWidth   = 1024
	shardAbove  = 256 << 10 // bytes of a folder's block
	shardFanout = 256
)

// minLinkSize is less than any folder entry takes when encoded.
const minLinkSize = 40

// Emit receives each block that a builder makes, and may keep it.
type Emit func(id cid.Cid, block []byte) error

// Leaf returns the link to a raw block with this hash and size.
func Leaf(sum [sha256.Size]byte, size int64) Link {
	hash := append([]byte{multihash.SHA2_256, sha256.Size}, sum[:]...)
	return Link{CID: cid.NewCidV1(cid.Raw, hash), DAGSize: size, Size: size}
}

// BuildFile joins one or more leaves in a balanced tree and returns its root.
func BuildFile(level []Link, emit Emit) (Link, error) {
	for len(level) > 1 {
		var parents []Link
		for children := range slices.Chunk(level, fileWidth) {
			inner := boxofs.NewFSNode(boxofs.TFile)
			for _, l := range children {
				inner.AddBlockSize(uint64(l.Size))
			}
			data, err := inner.GetBytes()
			if err != nil {
				return Link{}, err
			}
			parent, err := build(data, children, emit)
			if err != nil {
				return Link{}, err
			}
			parents = append(parents, parent)
		}
		level = parents
	}
	return level[0], nil
}

// BuildSymlink returns the link to a symbolic link's node.
func BuildSymlink(target string, emit Emit) (Link, error) {
	data, err := boxofs.SymlinkData(target)
	if err != nil {
		return Link{}, err
	}
	return build(data, nil, emit)
}

// BuildFolder returns the link to a folder, which is sharded if one block
// would be too large. The link's Size is the sum of the entries'.
func BuildFolder(ctx context.Context, entries []Link, emit Emit) (Link, error) {
	if len(entries) <= shardAbove/minLinkSize {
		node, err := assemble(boxofs.FolderPBData(), entries)
		if err != nil {
			return Link{}, err
		}
		if len(node.RawData()) <= shardAbove {
			return finish(node, entries, emit)
		}
	}
	shard, err := hamt.NewShard(sink{emit: emit}, shardFanout)
	if err != nil {
		return Link{}, err
	}
	shard.SetCidBuilder(merkledag.V1CidPrefix())
	for _, l := range entries {
		if err := shard.SetLink(ctx, l.Name, &ipld.Link{Cid: l.CID, Size: uint64(l.DAGSize)}); err != nil {
			return Link{}, err
		}
	}
	node, err := shard.Node()
	if err != nil {
		return Link{}, err
	}
	return finish(node, entries, emit)
}

func build(data []byte, links []Link, emit Emit) (Link, error) {
	node, err := assemble(data, links)
	if err != nil {
		return Link{}, err
	}
	return finish(node, links, emit)
}

func assemble(data []byte, links []Link) (*merkledag.ProtoNode, error) {
	node := merkledag.NodeWithData(data)
	if err := node.SetCidBuilder(merkledag.V1CidPrefix()); err != nil {
		return nil, err
	}
	for _, l := range links {
		if err := node.AddRawLink(l.Name, &ipld.Link{Cid: l.CID, Size: uint64(l.DAGSize)}); err != nil {
			return nil, err
		}
	}
	_, err := node.EncodeProtobuf(false)
	return node, err
}

func finish(node ipld.Node, children []Link, emit Emit) (Link, error) {
	dagSize, err := node.Size()
	if err != nil {
		return Link{}, err
	}
	l := Link{CID: node.Cid(), DAGSize: int64(dagSize)}
	for _, child := range children {
		l.Size += child.Size
	}
	return l, emit(l.CID, node.RawData())
}

// sink is the one method of a DAG service that building a shard calls.
type sink struct {
	ipld.DAGService
	emit Emit
}

func (s sink) Add(_ context.Context, n ipld.Node) error { return s.emit(n.Cid(), n.RawData()) }
