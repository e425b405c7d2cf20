package chain

import (
	"bufio"
	"context"
	"errors"
	"io"
	"time"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/cosmos/iavl"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

const (
	snapshotProtocol = "snapshot/1"
	// maxExports is the most snapshots sent at once, each to another node.
	maxExports = 4
	// chunkBytes is the size at which a chunk of the tree is sent.
	chunkBytes = 256 << 10
	// frameTimeout bounds the transfer of one message, and snapshotTimeout of all.
	frameTimeout    = 30 * time.Second
	snapshotTimeout = 2 * time.Hour
)

type snapshotRequest struct {
	ChainID string `cbor:"1,keyasint"`
}

// snapshotHead opens a snapshot. A header has the hash of the state before its
// block, so the snapshot is of that state, and the receiver applies the block.
// No later block is needed, and a halted ledger can be copied to its end.
type snapshotHead struct {
	Err    fault.Wire      `cbor:"1,keyasint"`
	Blocks [2]historyBlock `cbor:"2,keyasint"` // the last but one, and the last
	// Validators has the sets for those two blocks and the next, in CometBFT's protobuf.
	Validators [3][]byte `cbor:"3,keyasint"`
}

// treeNode is a node of the iavl tree, sent after its children. An inner node
// has no key: the tree's hash does not cover it, so the receiver derives it.
type treeNode struct {
	_       struct{} `cbor:",toarray"`
	Height  int8
	Version int64
	Key     []byte
	Value   []byte
}

// timedStream gives each read and write a deadline of its own.
type timedStream struct{ network.Stream }

func (s timedStream) Read(p []byte) (int, error) {
	if err := s.SetReadDeadline(time.Now().Add(frameTimeout)); err != nil {
		return 0, err
	}
	return s.Stream.Read(p)
}

func (s timedStream) Write(p []byte) (int, error) {
	if err := s.SetWriteDeadline(time.Now().Add(frameTimeout)); err != nil {
		return 0, err
	}
	return s.Stream.Write(p)
}

func (c *Chain) serveSnapshot(ctx context.Context, s network.Stream) {
	defer time.AfterFunc(snapshotTimeout, func() { _ = s.Reset() }).Stop()
	req, err := codec.Read[snapshotRequest](timedStream{s}, 128)
	if err == nil {
		w := bufio.NewWriter(timedStream{s})
		err = errors.Join(guard(func() error { return c.export(ctx, w, s.Conn().RemotePeer(), req) }), w.Flush())
	}
	if err != nil {
		c.cfg.Log.Debug("send a snapshot", "peer", s.Conn().RemotePeer(), "err", err)
		_ = s.Reset()
		return
	}
	_ = s.Close()
}

// export writes the head, the landmarks and an empty one, and the chunks of
// the tree and an empty one.
func (c *Chain) export(ctx context.Context, w io.Writer, to peer.ID, req snapshotRequest) error {
	if !c.exports.take(to) {
		return codec.Write(w, snapshotHead{Err: fault.ToWire(fault.Unavailable.Errorf("it is busy with other snapshots"))})
	}
	defer c.exports.release(to)
	tip, head, err := c.exportHead(ctx, req.ChainID)
	if err != nil {
		return codec.Write(w, snapshotHead{Err: fault.ToWire(err)})
	}
	tip.exports.Add(1)
	defer tip.exports.Add(-1)
	err = codec.Write(w, head)
	walkErr := trailOf(tip.replica.disk).walk(0, int64(tip.head.Height), func(raw []byte) bool {
		if err == nil {
			err = codec.Write(w, raw)
		}
		return err == nil
	})
	if err := errors.Join(err, walkErr, codec.Write(w, []byte{})); err != nil {
		return err
	}
	return exportTree(tip.before, func(chunk []treeNode) error { return codec.Write(w, chunk) })
}

func (c *Chain) exportHead(ctx context.Context, chainID string) (tip *snapshot, head snapshotHead, err error) {
	// CometBFT saves its own state just after the rules' state.
	var state sm.State
	for deadline := time.Now().Add(linkTimeout); ; time.Sleep(2 * time.Millisecond) {
		if tip = c.tip.Load(); tip.replica == nil || tip.replica.era.chainID != chainID || tip.before == nil {
			return nil, head, fault.Unavailable.Errorf("it has no snapshot of this era")
		}
		if state, err = tip.replica.disk.consensus.Load(); err != nil {
			return nil, head, err
		} else if state.LastBlockHeight == int64(tip.head.Height) {
			break
		}
		if ctx.Err() != nil || time.Now().After(deadline) {
			return nil, head, fault.Unavailable.Errorf("its ledger is not at rest")
		}
	}
	d, last := tip.replica.disk, state.LastBlockHeight
	for i := range head.Blocks {
		if head.Blocks[i], err = loadBlock(d, last-1+int64(i)); err != nil {
			return nil, head, err
		}
	}
	before, err := d.consensus.LoadValidators(last - 1)
	if err != nil {
		return nil, head, err
	}
	for i, set := range []*types.ValidatorSet{before, state.LastValidators, state.Validators} {
		pb, err := set.ToProto()
		if err == nil {
			head.Validators[i], err = pb.Marshal()
		}
		if err != nil {
			return nil, head, err
		}
	}
	return tip, head, nil
}

// exportTree sends a tree in chunks, the last of them empty. iavl takes a
// failed read for the end, which the receiver's check of the root finds out.
func exportTree(tree *iavl.ImmutableTree, send func([]treeNode) error) error {
	nodes, err := tree.Export()
	if err != nil {
		return err
	}
	defer nodes.Close()
	for {
		var chunk []treeNode
		for size := 0; size < chunkBytes; {
			n, err := nodes.Next()
			if errors.Is(err, iavl.ErrorExportDone) {
				break
			} else if err != nil {
				return err
			}
			node := treeNode{Height: n.Height, Version: n.Version}
			if n.Height == 0 {
				node.Key, node.Value = n.Key, n.Value
			}
			chunk, size = append(chunk, node), size+16+len(node.Key)+len(node.Value)
		}
		if err := send(chunk); err != nil || len(chunk) == 0 {
			return err
		}
	}
}
