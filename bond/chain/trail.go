package chain

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	dbm "github.com/cometbft/cometbft-db"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// Checkpoint pins what a block's header says of the blocks after it: their
// chain ID and their validators. Unlike the header's hash, that can be checked
// once the block is pruned.
type Checkpoint struct {
	Height bond.Height
	Hash   []byte
}

func checkpointAt(h *types.Header) Checkpoint {
	return Checkpoint{bond.Height(h.Height), signersHash(h.ChainID, h.NextValidatorsHash)}
}

func signersHash(chainID string, validators []byte) []byte {
	sum := sha256.Sum256(slices.Concat(validators, []byte(chainID)))
	return sum[:]
}

// Checkpoint returns that of the last committed block, for an invite.
func (c *Chain) Checkpoint() (Checkpoint, error) { return c.tip.Load().checkpoint() }

func (s *snapshot) checkpoint() (Checkpoint, error) {
	if s.replica != nil {
		if meta := s.replica.disk.blocks.LoadBlockMeta(int64(s.head.Height)); meta != nil {
			return checkpointAt(&meta.Header), nil
		}
	}
	return Checkpoint{}, fault.Unavailable.Errorf("this node has no block of the ledger yet")
}

// trail is the era's landmarks by height: the light blocks whose validators
// hand over to others. They are never pruned.
type trail struct{ db dbm.DB }

func trailOf(d *disk) trail { return trail{dbm.NewPrefixDB(d.db, []byte("t/"))} }

func heightKey(height int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(height)) }

// note adds a stored block if it is a landmark. The next synced write makes it durable.
func (t trail) note(d *disk, height int64) error {
	meta := d.blocks.LoadBlockMeta(height)
	if meta == nil {
		return fmt.Errorf("block %d is missing: %w", height, errDamaged)
	}
	if bytes.Equal(meta.Header.ValidatorsHash, meta.Header.NextValidatorsHash) {
		return nil
	}
	validators, err := d.consensus.LoadValidators(height)
	if err != nil {
		return err
	}
	return t.add(&types.LightBlock{
		SignedHeader: &types.SignedHeader{Header: &meta.Header, Commit: d.blocks.LoadSeenCommit(height)},
		ValidatorSet: validators,
	})
}

func (t trail) add(b *types.LightBlock) error {
	pb, err := b.ToProto()
	if err != nil {
		return err
	}
	raw, err := pb.Marshal()
	if err != nil {
		return err
	}
	return t.db.Set(heightKey(b.Height), raw)
}

// walk calls fn with the landmarks at heights from and up, short of to, until it returns false.
func (t trail) walk(from, to int64, fn func(raw []byte) bool) error {
	if from >= to {
		return nil
	}
	it, err := t.db.Iterator(heightKey(from), heightKey(to))
	if err != nil {
		return err
	}
	for it.Valid() && fn(it.Value()) {
		it.Next()
	}
	return errors.Join(it.Error(), it.Close())
}

func parseLandmark(raw []byte) (*types.LightBlock, error) {
	var pb cmtproto.LightBlock
	if err := pb.Unmarshal(raw); err != nil {
		return nil, err
	}
	return types.LightBlockFromProto(&pb)
}

// verifier is a light client that follows an era from its start, and passes
// through a checkpoint. It takes a header only from over two thirds of the very
// validators that the last one named, where CometBFT's would skip on a third.
type verifier struct {
	chainID string
	height  bond.Height // of the last header taken
	next    []byte      // the hash of the validators after it
	anchor  Checkpoint
}

func (c *Chain) newVerifier(e *era, anchor Checkpoint) *verifier {
	return &verifier{chainID: e.chainID, height: e.start().Height, next: validatorSet(c.firstValidators(e)).Hash(), anchor: anchor}
}

func (v *verifier) take(b *types.LightBlock) error {
	if err := b.ValidateBasic(v.chainID); err != nil {
		return err
	}
	height := bond.Height(b.Height)
	if height <= v.height || !bytes.Equal(b.ValidatorsHash, v.next) {
		return fmt.Errorf("block %d is not by the validators that follow block %d", height, v.height)
	}
	if err := b.ValidatorSet.VerifyCommitLight(v.chainID, b.Commit.BlockID, b.Height, b.Commit); err != nil {
		return fmt.Errorf("block %d: %w", height, err)
	}
	if v.anchor.Hash != nil && v.height < v.anchor.Height && v.anchor.Height <= height {
		signers := b.ValidatorsHash
		if height == v.anchor.Height {
			signers = b.NextValidatorsHash
		}
		if !bytes.Equal(signersHash(v.chainID, signers), v.anchor.Hash) {
			return fmt.Errorf("it does not pass through block %d, which this node trusts", v.anchor.Height)
		}
	}
	v.height, v.next = height, b.NextValidatorsHash
	return nil
}
