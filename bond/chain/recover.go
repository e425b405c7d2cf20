package chain

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

// Recover begins a new era of a halted ledger, with this node, reached at
// addrs, as its one validator. It goes on from the highest state that a member
// in reach has, and returns once the era makes blocks. With force, it passes
// over members who say that the ledger is live, or fail to send their state.
// It needs Run.
func (c *Chain) Recover(ctx context.Context, owner ed25519.PrivateKey, addrs []string, force bool) (Recovery, error) {
	if bond.AccountOf(owner) != c.cfg.Genesis.Owner {
		return nil, fault.Refused.Errorf("only the owner of channel %s can recover it\nto follow the owner's recovery, use --accept", c.cfg.Genesis.Name)
	}
	net, err := c.network(ctx)
	if err != nil {
		return nil, err
	}
	c.recovering.Lock()
	defer c.recovering.Unlock()
	met, err := c.level(ctx, net, force)
	if err != nil {
		return nil, err
	}
	var e *era
	c.building.Lock()
	err = c.atRest(ctx, func() (err error) {
		if c.restoring() || c.Head().Height == 0 {
			return fault.Unavailable.Errorf("this node has no ledger to go on from, and no member in reach has one\nstart a member's node, and give its address with --from")
		}
		if e, err = c.nextEra(owner, addrs); err != nil {
			return err
		}
		if err := c.enter(e); err != nil {
			return err
		}
		return c.begin(e)
	})
	c.building.Unlock()
	if err != nil {
		return nil, err
	}
	if err := c.WaitHeight(ctx, e.start().Height+2); err != nil {
		return nil, err
	}
	c.survey(ctx, net, met, func(answer) bool { return false }) // which tells them
	return e.recovery, nil
}

// level brings this node to the highest state in reach, of the latest era that
// a member follows, unless that still makes blocks. It returns who answered.
func (c *Chain) level(ctx context.Context, net *p2p.Channel, force bool) (met []peer.ID, _ error) {
	isLive := func(who string) error {
		return fault.Refused.Errorf("the ledger of %s still makes blocks, as %s sees it, so it needs no recovery\n"+
			"if its validators have only just been lost, try again in a minute", c.cfg.Genesis.Name, who)
	}
	if c.live(net) {
		return nil, isLive("this node")
	}
	answers := c.survey(ctx, net, c.acquaintances(net, true), func(answer) bool { return false })
	for _, a := range answers {
		if met = append(met, a.peer); a.Height > 0 && a.era.after(c.era.Load()) {
			if err := c.atRest(ctx, func() error { return c.enter(a.era) }); err != nil {
				return nil, err
			}
		}
	}
	e := c.era.Load()
	answers = slices.DeleteFunc(answers, func(a answer) bool { return !a.in(e) || a.Height == 0 })
	for _, a := range answers {
		if a.Live && !force {
			return nil, fmt.Errorf("%w, or use --force", isLive("node "+a.peer.String()))
		}
	}
	for _, a := range answers {
		if !c.restoring() && c.Head().Height >= a.Height {
			break
		}
		err := c.restoreFrom(ctx, net, a.peer)
		if err == nil || errors.Is(err, errNotAhead) {
			applying, cancel := context.WithTimeout(ctx, linkTimeout)
			err = c.WaitHeight(applying, a.Height)
			cancel()
		}
		if err != nil && !force {
			return nil, fault.Unavailable.Errorf("node %s has the ledger up to block %d, but it cannot be copied: %w\ntry again, or give up those blocks with --force", a.peer, a.Height, err)
		}
	}
	if c.live(net) {
		return nil, isLive("this node")
	}
	return met, ctx.Err()
}

func (c *Chain) nextEra(owner ed25519.PrivateKey, addrs []string) (*era, error) {
	tip, old := c.tip.Load(), c.era.Load()
	endings := append(slices.Clone(old.Endings), ending{old.chainID, tip.head.Height, tip.hash})
	body := codec.Encode(charter{
		Number:  old.Number + 1,
		Time:    max(bond.TimeOf(c.cfg.Clock()), tip.head.Time+1, c.latest.Load().Time+1),
		Founder: bond.BindNode(c.id, c.cfg.Genesis.Owner, c.cfg.Node, c.cfg.Validator),
		Addrs:   addrs,
		Endings: endings[max(0, len(endings)-maxEndings):],
	})
	return c.hear(codec.Encode(signedCharter{body, eraPurpose.Sign(owner, c.id[:], body)}))
}

// Accept makes this node follow a recovery for good: r, or if that is nil, the
// one that its peers tell of. Without force it refuses one that drops a change
// which this node has seen as final. The node then copies the new era's ledger;
// Restoring tells when it has. Accepting a recovery twice does no harm. It needs Run.
func (c *Chain) Accept(ctx context.Context, r Recovery, force bool) error {
	net, err := c.network(ctx)
	if err != nil {
		return err
	}
	if len(r) == 0 {
		if c.offer() == nil {
			c.survey(ctx, net, c.acquaintances(net, false), func(answer) bool { return c.offer() != nil })
		}
		if r = c.latest.Load().recovery; len(r) == 0 {
			return fault.NotFound.Errorf("this node has heard of no recovery of channel %s\ngive the token that the owner's `surety channel recover` printed", c.cfg.Genesis.Name)
		}
	}
	e, err := c.hear(r)
	if err != nil || bytes.Equal(e.recovery, c.Recovery()) {
		return err
	}
	c.recovering.Lock()
	defer c.recovering.Unlock()
	return c.atRest(ctx, func() error {
		if !e.after(c.era.Load()) {
			return fault.Refused.Errorf("this node follows a later recovery of channel %s already", c.cfg.Genesis.Name)
		}
		if err := e.keeps(c.tip.Load()); err != nil && !force {
			return fault.Refused.Errorf("%w\nchanges made since then will be lost: accept that with --force, and repeat them", err)
		}
		return c.enter(e)
	})
}

// keeps fails unless the era's history has all that led to tip.
func (e *era) keeps(tip *snapshot) error {
	if tip.replica == nil {
		return nil
	}
	i := slices.IndexFunc(e.Endings, func(end ending) bool { return end.ChainID == tip.replica.era.chainID })
	if i < 0 {
		return errors.New("the recovery does not go on from the one that this node follows")
	}
	if end := e.Endings[i]; tip.head.Height >= end.Height && !bytes.Equal(tip.hash, end.State) {
		return fmt.Errorf("this node's ledger is further on: it has block %d, and the recovery goes on from block %d", tip.head.Height, end.Height)
	}
	return nil
}

// enter leaves the old era for good. Consensus must be at rest.
func (c *Chain) enter(e *era) error {
	if err := c.signer.forget(); err != nil {
		return err
	}
	if err := os.RemoveAll(filepath.Dir(walPath(c.cfg.Dir))); err != nil {
		return err
	}
	defer c.changed.fire()
	defer c.entered.fire()
	defer c.nudged.fire()
	return c.saveEra(e)
}

// begins reports whether this node founded era e and has yet to begin it.
func (c *Chain) begins(e *era) bool {
	tip := c.tip.Load()
	return e.Number > 0 && e.Founder.Validator == c.self && tip.replica != nil && !tip.in(e) &&
		tip.head.Height == e.start().Height && bytes.Equal(tip.hash, e.start().State)
}

// begin makes the first copy of an era from the last state of the one before.
// An empty block at that height, signed by the era's validator, gives CometBFT
// a chain to go on from. It is the same at every try.
func (c *Chain) begin(e *era) error {
	tip := c.tip.Load()
	height, set := int64(tip.head.Height), validatorSet(c.firstValidators(e))
	block := types.MakeBlock(height, nil, &types.Commit{}, nil)
	block.Populate(blockVersion(), e.chainID, e.Time.Std().UTC(), types.BlockID{},
		set.Hash(), set.Hash(), consensusParams().Hash(), nil, nil, set.Validators[0].Address)
	parts, err := block.MakePartSet(types.BlockPartSizeBytes)
	if err != nil {
		return err
	}
	id := types.BlockID{Hash: block.Hash(), PartSetHeader: parts.Header()}
	vote := &types.Vote{
		Type: cmtproto.PrecommitType, Height: height, BlockID: id,
		Timestamp: block.Time.Add(time.Millisecond), ValidatorAddress: block.ProposerAddress,
	}
	if vote.Signature, err = cmted.PrivKey(c.cfg.Validator).Sign(types.VoteSignBytes(e.chainID, vote.ToProto())); err != nil {
		return err
	}
	err = c.build(e, func(d *disk) error {
		err := importTree(d.state, height+1, tip.hash, func(add func([]treeNode) error) error { return exportTree(tip.tree, add) })
		if err != nil {
			return err
		}
		d.blocks.SaveBlock(block, parts, &types.Commit{Height: height, BlockID: id, Signatures: []types.CommitSig{vote.CommitSig()}})
		state := stateAfter(&block.Header, id, [3]*types.ValidatorSet{set, set.Copy(), set.CopyIncrementProposerPriority(1)})
		state.AppHash = tip.hash
		return d.consensus.Bootstrap(state)
	})
	if err == nil {
		err = c.signer.resumeAfter(tip.head.Height)
	}
	if err != nil {
		return fmt.Errorf("begin the new era: %w", err)
	}
	return c.install()
}
