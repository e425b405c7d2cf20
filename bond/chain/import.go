package chain

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	cmtstate "github.com/cometbft/cometbft/proto/tendermint/state"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmtversion "github.com/cometbft/cometbft/proto/tendermint/version"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/cometbft/cometbft/version"
	"github.com/cosmos/iavl"
	iavldb "github.com/cosmos/iavl/db"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

const (
	// maxSnapshotBytes bounds what a peer can make this node write before the root is checked.
	maxSnapshotBytes = 8 << 30
	maxFrameBytes    = 4 << 20
	// maxTreeDepth is above that of any balanced tree that fits a disk.
	maxTreeDepth = 64
	// maxOpenBytes bounds the sum of the largest leaves of the subtrees with no
	// parent yet, of which iavl keeps a few nodes each in memory. It admits a
	// leaf of a transaction's size at every depth.
	maxOpenBytes = 16 << 20
	// importBatchBytes is how much of a tree waits in memory to be written.
	importBatchBytes = 1 << 20
)

// errNotAhead refuses a snapshot that would bring nothing.
var errNotAhead = errors.New("its snapshot is no further on than this node")

// restoreFrom replaces this node's copy with a peer's snapshot.
func (c *Chain) restoreFrom(ctx context.Context, net *p2p.Channel, from peer.ID) error {
	c.building.Lock()
	defer c.building.Unlock()
	ctx, cancel := context.WithTimeout(ctx, snapshotTimeout)
	defer cancel()
	s, err := net.Open(ctx, from, snapshotProtocol)
	if err != nil {
		return err
	}
	defer func() { _ = s.Reset() }()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	e := c.era.Load()
	if err := codec.Write(timedStream{s}, snapshotRequest{e.chainID}); err != nil {
		return err
	}
	height, err := c.receive(bufio.NewReader(io.LimitReader(timedStream{s}, maxSnapshotBytes)), e)
	if err != nil {
		return err
	}
	err = c.atRest(ctx, func() error {
		if tip := c.tip.Load(); c.era.Load() != e || tip.in(e) && tip.head.Height >= height {
			return errNotAhead
		}
		return c.install()
	})
	return errors.Join(err, os.RemoveAll(filepath.Join(c.cfg.Dir, incomingDir)))
}

// anchor returns the checkpoint that a snapshot of era e must pass through,
// and the least height that it must have.
func (c *Chain) anchor(e *era) (_ Checkpoint, least bond.Height, _ error) {
	if tip := c.tip.Load(); tip.in(e) && tip.head.Height > 0 {
		own, err := tip.checkpoint()
		return own, own.Height + 1, err
	}
	if joined, err := readEra(c.cfg.Genesis, c.cfg.Recovery); err != nil || e.after(joined) {
		return Checkpoint{}, 0, err
	}
	if c.cfg.Trust.Height <= e.start().Height { // an invite from before the recovery
		return Checkpoint{}, 0, nil
	}
	return c.cfg.Trust, c.cfg.Trust.Height, nil
}

// receive builds a copy from a snapshot, and returns the height of its last block.
func (c *Chain) receive(r io.Reader, e *era) (height bond.Height, _ error) {
	anchor, least, err := c.anchor(e)
	if err != nil {
		return 0, err
	}
	head, err := codec.Read[snapshotHead](r, maxFrameBytes)
	if err == nil {
		err = head.Err.Err()
	}
	if err != nil {
		return 0, err
	}
	err = c.build(e, func(d *disk) error {
		tail, err := parseTail(head)
		if err != nil {
			return fault.Corrupt.Errorf("its snapshot is malformed: %w", err)
		}
		last := tail.blocks[1]
		if height = bond.Height(last.Height); height < least {
			return errNotAhead
		}
		if err := receiveTrail(r, d, c.newVerifier(e, anchor), tail); err != nil {
			return err
		}
		err = importTree(d.state, last.Height, last.AppHash, func(add func([]treeNode) error) error {
			for {
				chunk, err := codec.Read[[]treeNode](r, maxFrameBytes)
				if err != nil || len(chunk) == 0 {
					return err
				}
				if err := add(chunk); err != nil {
					return err
				}
				c.changed.fire() // those who wait for the ledger can tell that it is coming
			}
		})
		if err != nil {
			return err
		}
		return tail.save(d)
	})
	return height, err
}

func receiveTrail(r io.Reader, d *disk, v *verifier, t tail) error {
	for {
		raw, err := codec.Read[[]byte](r, maxFrameBytes)
		if err != nil {
			return err
		}
		b := t.lightBlock()
		if len(raw) > 0 {
			b, err = parseLandmark(raw)
		}
		if err == nil {
			err = v.take(b)
		}
		if err != nil {
			return fault.Corrupt.Errorf("its snapshot is not of this ledger: %w", err)
		}
		if len(raw) == 0 {
			return nil
		}
		if err := trailOf(d).add(b); err != nil {
			return err
		}
	}
}

// tail is the last two blocks of a snapshot. All of it follows from the last header.
type tail struct {
	blocks     [2]*types.Block
	parts      [2]*types.PartSet
	commit     *types.Commit // of the last block
	validators [3]*types.ValidatorSet
}

func parseTail(head snapshotHead) (t tail, err error) {
	for i, b := range head.Blocks {
		if t.blocks[i], t.parts[i], t.commit, err = b.parse(); err != nil {
			return t, err
		}
	}
	before, last := t.blocks[0], t.blocks[1]
	for i, want := range [][]byte{before.ValidatorsHash, last.ValidatorsHash, last.NextValidatorsHash} {
		var pb cmtproto.ValidatorSet
		if err := pb.Unmarshal(head.Validators[i]); err != nil {
			return t, err
		}
		if t.validators[i], err = types.ValidatorSetFromProto(&pb); err != nil {
			return t, err
		}
		if !bytes.Equal(t.validators[i].Hash(), want) {
			return t, errors.New("the validators are not those of the headers")
		}
	}
	if !last.LastBlockID.Equals(types.BlockID{Hash: before.Hash(), PartSetHeader: t.parts[0].Header()}) ||
		!t.commit.BlockID.Equals(types.BlockID{Hash: last.Hash(), PartSetHeader: t.parts[1].Header()}) {
		return t, errors.New("the blocks are not those that were signed")
	}
	// A light client stops at two thirds, but consensus panics at a bad vote past them.
	return t, guard(func() error {
		t.commit.ToVoteSet(last.ChainID, t.validators[1])
		return nil
	})
}

func (t tail) lightBlock() *types.LightBlock {
	return &types.LightBlock{SignedHeader: &types.SignedHeader{Header: &t.blocks[1].Header, Commit: t.commit}, ValidatorSet: t.validators[1]}
}

// save leaves d as a crash would just after it stored the last block.
func (t tail) save(d *disk) error {
	before, last := t.blocks[0], t.blocks[1]
	d.blocks.SaveBlock(before, t.parts[0], last.LastCommit)
	d.blocks.SaveBlock(last, t.parts[1], t.commit)
	state := stateAfter(&before.Header, last.LastBlockID, t.validators)
	state.AppHash, state.LastResultsHash = last.AppHash, last.LastResultsHash
	return d.consensus.Bootstrap(state)
}

// stateAfter is CometBFT's state after a block, but for its results.
// validators has the sets for that block and the next two.
func stateAfter(h *types.Header, id types.BlockID, validators [3]*types.ValidatorSet) sm.State {
	return sm.State{
		Version: cmtstate.Version{Consensus: blockVersion(), Software: version.TMCoreSemVer},
		ChainID: h.ChainID, InitialHeight: 1,
		LastBlockHeight: h.Height, LastBlockID: id, LastBlockTime: h.Time,
		LastValidators: validators[0], Validators: validators[1], NextValidators: validators[2],
		LastHeightValidatorsChanged: h.Height + 2,
		ConsensusParams:             *consensusParams(), LastHeightConsensusParamsChanged: h.Height + 1,
	}
}

func blockVersion() cmtversion.Consensus {
	return cmtversion.Consensus{Block: version.BlockProtocol, App: bond.Version}
}

// importTree writes the chunks that feed adds as one version, which must have this root.
func importTree(db iavldb.DB, version int64, root []byte, feed func(add func([]treeNode) error) error) error {
	tree := newTree(spillingDB{db}, 0)
	importer, err := tree.Import(version)
	if err != nil {
		return err
	}
	defer importer.Close()
	type subtree struct {
		height int8
		least  []byte
		leaf   int // the bytes of its largest
	}
	var open []subtree // those with no parent yet
	openBytes := 0
	forged := fault.Corrupt.Errorf("its snapshot is not the state that the validators signed")
	err = feed(func(chunk []treeNode) error {
		for _, n := range chunk {
			switch top := len(open) - 1; {
			case n.Version < 1 || n.Version > version:
				return forged
			case n.Height == 0 && top < maxTreeDepth && len(n.Key) > 0 && n.Value != nil:
				open = append(open, subtree{0, n.Key, len(n.Key) + len(n.Value)})
				if openBytes += open[top+1].leaf; openBytes > maxOpenBytes {
					return forged
				}
			case top >= 1 && n.Value == nil && n.Height > 0 && n.Height-1 == max(open[top-1].height, open[top].height):
				n.Key = open[top].least
				openBytes -= min(open[top-1].leaf, open[top].leaf)
				open[top-1].leaf = max(open[top-1].leaf, open[top].leaf)
				open = open[:top]
				open[top-1].height = n.Height
			default:
				return forged
			}
			if err := importer.Add(&iavl.ExportNode{Key: n.Key, Value: n.Value, Version: n.Version, Height: n.Height}); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("copy the state: %w", err)
	}
	if len(open) != 1 {
		return forged
	}
	if err := importer.Commit(); err != nil {
		return err
	}
	if !bytes.Equal(tree.Hash(), root) {
		return forged
	}
	return nil
}

// spillingDB bounds an import's batches by bytes, where iavl counts nodes. It
// syncs each, since LevelDB does not sync a log that it has done with.
type spillingDB struct{ iavldb.DB }

func (db spillingDB) NewBatch() iavldb.Batch {
	return &spillingBatch{Batch: db.DB.NewBatch(), db: db.DB}
}

type spillingBatch struct {
	iavldb.Batch
	db   iavldb.DB
	size int
}

func (b *spillingBatch) Set(key, value []byte) error {
	if b.size += len(key) + len(value); b.size > importBatchBytes {
		if err := errors.Join(b.WriteSync(), b.Close()); err != nil {
			return err
		}
		b.Batch, b.size = b.db.NewBatch(), 0
	}
	return b.Batch.Set(key, value)
}

func (b *spillingBatch) Write() error { return b.WriteSync() }
