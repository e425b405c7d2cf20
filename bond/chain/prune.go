package chain

import (
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/evidence"
	"github.com/cometbft/cometbft/types"

	"github.com/surety-store/surety/bond"
)

const (
	// Blocks are deleted once minPruned are due, and maxPruned at a time.
	minPruned = 32
	maxPruned = 256
	// evidenceAge is for how many blocks a double signature can be reported.
	// It is below the least keep-blocks, and a rule of the ledger.
	evidenceAge = 90
)

// retainFrom returns the height below which CometBFT is to delete blocks and
// its own records of them, or 0. It deletes the evidence itself.
func retainFrom(tip *snapshot) (int64, error) {
	channel, err := bond.NewView(tip).Channel()
	if err != nil {
		return 0, err
	}
	d := tip.replica.disk
	base := d.blocks.Base()
	retain := min(int64(tip.head.Height)-int64(channel.Settings.KeepBlocks)+1, base+maxPruned)
	if retain < base+minPruned {
		return 0, nil
	}
	return retain, pruneEvidence(d, retain)
}

// pruneEvidence deletes the pool's marks of committed evidence, which it would
// keep for good. Their keys are a zero byte, the height in hex, and a hash.
func pruneEvidence(d *disk, below int64) error {
	it, err := d.evidence.Iterator([]byte{0}, fmt.Appendf([]byte{0}, "%016X", below))
	if err != nil {
		return err
	}
	for ; it.Valid() && err == nil; it.Next() {
		err = d.evidence.Delete(it.Key())
	}
	return errors.Join(err, it.Error(), it.Close())
}

// validatorsAt also knows the validators of blocks that this copy does not have.
func validatorsAt(d *disk, height int64) (set *types.ValidatorSet, err error) {
	base := d.blocks.Base()
	if height >= base {
		return d.consensus.LoadValidators(height)
	}
	var landmark *types.LightBlock
	walkErr := trailOf(d).walk(height, base, func(raw []byte) bool {
		landmark, err = parseLandmark(raw)
		return false
	})
	if err = errors.Join(err, walkErr); err != nil {
		return nil, err
	} else if landmark != nil {
		return landmark.ValidatorSet, nil
	}
	return d.consensus.LoadValidators(base)
}

// youngPool checks evidence from before a snapshot by the trail. CometBFT's
// pool would refuse the block that has it, for want of the old header.
type youngPool struct {
	*evidence.Pool
	disk *disk
}

func (p youngPool) CheckEvidence(list types.EvidenceList) error {
	var rest types.EvidenceList
	state := p.State()
	for _, ev := range list {
		votes, ok := ev.(*types.DuplicateVoteEvidence)
		if !ok || ev.Height() >= p.disk.blocks.Base() || ev.Height() < state.LastBlockHeight-evidenceAge {
			rest = append(rest, ev)
			continue
		}
		set, err := validatorsAt(p.disk, ev.Height())
		if err != nil {
			return err
		}
		if err := evidence.VerifyDuplicateVote(votes, state.ChainID, set); err != nil {
			return err
		}
	}
	return p.Pool.CheckEvidence(rest)
}
