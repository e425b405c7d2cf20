// Package unixfs builds UnixFS nodes as Kubo's profile unixfs-v1-2025 does,
// and decodes and validates nodes from anywhere.
package unixfs

import (
	"errors"
	"fmt"
	"strings"

	"github.com/ipfs/boxo/ipld/merkledag"
	boxofs "github.com/ipfs/boxo/ipld/unixfs"
	pb "github.com/ipfs/boxo/ipld/unixfs/pb"
	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/dag"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// MaxSize bounds a file or tree at 64 PiB, so that sums of sizes cannot overflow.
	MaxSize = 1 << 56
	// maxNameLength is four times what most file systems allow.
	maxNameLength = 1024
)

// Kind is what a node stands for.
type Kind uint8

// The kinds of node.
const (
	File   Kind = iota // a file or a stretch of one
	Folder             // a folder in one block
	Shard              // a sharded folder or a branch of one
	Symlink
)

// Link leads to a child.
type Link struct {
	CID     cid.Cid
	Name    string // of a folder's entry; empty in a file and for a branch of a shard
	DAGSize int64  // declared bytes of all blocks under the link; only a hint
	Size    int64  // in a file, the declared bytes of the file under the link
	Slot    int    // in a shard
}

// Node is a decoded block that is consistent in itself.
type Node struct {
	Kind  Kind
	Data  []byte // a file's bytes, which precede its children's, or a symlink's target
	Size  int64  // of a file: Data and all children
	Links []Link
	bits  int // of the name's hash that pick a shard's slot
}

// IsDir reports whether n is a folder, sharded or not.
func (n *Node) IsDir() bool { return n.Kind == Folder || n.Kind == Shard }

// Decode parses a block. The Data of a raw block is the block itself; no other
// node refers to the block's bytes. Errors are fault.Invalid.
func Decode(id cid.Cid, block []byte) (*Node, error) {
	switch id.Type() {
	case cid.Raw:
		return &Node{Kind: File, Data: block, Size: int64(len(block))}, nil
	case cid.DagProtobuf:
		n, err := decodeProtobuf(block)
		if err != nil {
			return nil, fault.Invalid.Errorf("block %s is not valid UnixFS: %w", id, err)
		}
		return n, nil
	}
	return nil, fault.Invalid.Errorf("block %s is not part of a file or folder: its codec is %#x", id, id.Type())
}

func decodeProtobuf(block []byte) (*Node, error) {
	outer, err := merkledag.DecodeProtobuf(block)
	if err != nil {
		return nil, err
	}
	inner, err := boxofs.FromBytes(outer.Data())
	if err != nil {
		return nil, err
	}
	links := outer.Links()
	n := &Node{Links: make([]Link, len(links))}
	for i, l := range links {
		if l.Cid.ByteLen() > dag.MaxCIDLength {
			return nil, fmt.Errorf("a link's CID is over the limit of %d bytes", dag.MaxCIDLength)
		}
		n.Links[i] = Link{CID: l.Cid, Name: l.Name, DAGSize: int64(min(l.Size, MaxSize))}
	}
	switch inner.GetType() {
	case boxofs.TFile, boxofs.TRaw:
		return n, n.asFile(inner)
	case boxofs.TDirectory:
		return n, n.asFolder()
	case boxofs.THAMTShard:
		return n, n.asShard(inner)
	case boxofs.TSymlink:
		n.Kind, n.Data = Symlink, inner.GetData()
		if len(links) > 0 {
			return nil, errors.New("a symbolic link has children")
		}
		return n, nil
	default:
		return nil, fmt.Errorf("type %s is not supported", inner.GetType())
	}
}

func (n *Node) asFile(inner *pb.Data) error {
	n.Kind, n.Data, n.Size = File, inner.GetData(), int64(len(inner.GetData()))
	sizes := inner.GetBlocksizes()
	if len(sizes) != len(n.Links) {
		return fmt.Errorf("it has %d links and %d sizes", len(n.Links), len(sizes))
	}
	for i, size := range sizes {
		if size > uint64(MaxSize-n.Size) {
			return fmt.Errorf("its size is over the limit of %d bytes", int64(MaxSize))
		}
		n.Links[i].Name, n.Links[i].Size = "", int64(size)
		n.Size += int64(size)
	}
	if inner.Filesize != nil && inner.GetFilesize() != uint64(n.Size) {
		return fmt.Errorf("it declares %d bytes and its parts have %d", inner.GetFilesize(), n.Size)
	}
	return nil
}

func (n *Node) asFolder() error {
	n.Kind = Folder
	names := make(map[string]bool, len(n.Links))
	for _, l := range n.Links {
		if err := checkName(l.Name); err != nil {
			return err
		}
		if names[l.Name] {
			return fmt.Errorf("the name %q occurs twice", l.Name)
		}
		names[l.Name] = true
	}
	return nil
}

// checkName refuses what is not the name of one entry within its folder.
func checkName(name string) error {
	if len(name) > maxNameLength {
		return fmt.Errorf("a name of %d bytes is over the limit of %d", len(name), maxNameLength)
	}
	if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") {
		return fmt.Errorf("%q cannot be the name of a file", name)
	}
	return nil
}
