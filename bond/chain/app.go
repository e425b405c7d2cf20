package chain

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// codeRefused is the result of every transaction that is not applied. Results
// are hashed into the next header, so the reason, which may be reworded, stays out.
const codeRefused = 1

// app shows the rules to CometBFT. CheckTx reads only snapshots and runs beside
// the other methods, which are called one at a time.
type app struct {
	abci.BaseApplication
	chain  *Chain
	shifts *shifts
	shares shares
	keys   map[string]bond.ValidatorKey // by CometBFT's address

	// The block between FinalizeBlock and Commit.
	head     Head
	events   []bond.Event
	began    time.Time
	endShift func()
}

func newApp(c *Chain, s *shifts) *app {
	return &app{chain: c, shifts: s, keys: map[string]bond.ValidatorKey{}}
}

func (a *app) Info(context.Context, *abci.RequestInfo) (*abci.ResponseInfo, error) {
	tip := a.chain.tip.Load()
	return &abci.ResponseInfo{AppVersion: bond.Version, LastBlockHeight: int64(tip.head.Height), LastBlockAppHash: tip.hash}, nil
}

func (a *app) InitChain(context.Context, *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	return &abci.ResponseInitChain{AppHash: a.chain.tip.Load().hash}, nil
}

// CheckTx admits to the mempool what the rules would accept now. It tries each
// transaction once: the block that takes it tries it again. On a node that is no validator that is nothing.
// Nor is it on one that trails: it would check, after each block, all that the
// others have long applied, and so fall ever further behind.
func (a *app) CheckTx(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	refused := &abci.ResponseCheckTx{Code: codeRefused}
	tip := a.chain.tip.Load()
	if own, _ := tip.power(a.chain.self); own == 0 || trails(tip.head.Height, bond.Height(a.chain.sureTip.Load())) {
		return refused, nil
	}
	if stepsIn(req.Tx) > 0 && a.shifts.due(req.Tx, tip) {
		return &abci.ResponseCheckTx{}, nil
	}
	tx, err := a.chain.parsed.parse(a.chain.id, req.Tx)
	if err != nil {
		return refused, nil //nolint:nilerr // an error would mean that the app is broken
	}
	tried := req.Type == abci.CheckTxType_Recheck || a.shares.has(tx)
	if !a.shares.take(tx) {
		return refused, nil
	} else if tried {
		return &abci.ResponseCheckTx{}, nil
	}
	switch err := tip.check(tx); fault.Of(err) {
	case fault.None:
		return &abci.ResponseCheckTx{}, nil
	case fault.Other:
		a.chain.fail(err) // the mempool would panic on an error
	}
	a.shares.release(tx)
	return refused, nil
}

func (a *app) FinalizeBlock(_ context.Context, req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	res, err := a.finalize(req)
	return res, a.fatal(err)
}

func (a *app) Commit(context.Context, *abci.RequestCommit) (*abci.ResponseCommit, error) {
	defer a.endShift()
	defer a.shares.clear()
	if err := a.commit(); err != nil {
		return nil, a.fatal(err)
	}
	retain, err := retainFrom(a.chain.tip.Load())
	return &abci.ResponseCommit{RetainHeight: retain}, a.fatal(err)
}

// fatal makes err the result of Run before CometBFT reduces it to text.
func (a *app) fatal(err error) error {
	if err != nil {
		a.chain.fail(err)
	}
	return err
}

func (a *app) finalize(req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	c := a.chain
	a.began = time.Now()
	a.head = Head{Height: bond.Height(req.Height), Time: bond.TimeOf(req.Time), Hash: req.Hash}
	block, err := a.block(req)
	if err != nil {
		return nil, err
	}
	a.endShift = a.shifts.begin(block.Steps)
	before := c.tip.Load()
	validators := before.validators
	a.events = nil
	if e := c.replica.era; e.opens(block.Height) {
		validators = c.firstValidators(e)
		if a.events, err = bond.Revive(c.state, block, e.Founder); err != nil {
			return nil, fmt.Errorf("revive the channel in block %d: %w", req.Height, err)
		}
	}
	events, err := bond.Begin(c.state, block)
	if err != nil {
		return nil, fmt.Errorf("begin block %d: %w", req.Height, err)
	}
	a.events = append(a.events, events...)
	res := &abci.ResponseFinalizeBlock{}
	for _, raw := range req.Txs {
		code, err := a.apply(block, raw)
		if err != nil {
			return nil, fmt.Errorf("apply block %d: %w", req.Height, err)
		}
		res.TxResults = append(res.TxResults, &abci.ExecTxResult{Code: code})
	}
	res.AppHash = c.state.tree.WorkingHash()
	if !bytes.Equal(res.AppHash, before.hash) {
		after, err := bond.NewView(c.state).Validators()
		if err != nil {
			return nil, err
		}
		res.ValidatorUpdates = validatorUpdates(validators, after)
	}
	return res, nil
}

// apply returns an error only if the store failed.
func (a *app) apply(b bond.Block, raw []byte) (code uint32, err error) {
	tx, err := a.chain.parsed.parse(a.chain.id, raw)
	if err != nil {
		return codeRefused, nil //nolint:nilerr // a proposer may put in any bytes
	}
	events, err := bond.Apply(a.chain.state, b, tx)
	switch fault.Of(err) {
	case fault.None:
		a.events = append(a.events, events...)
		a.shifts.saw(tx.Action())
		return abci.CodeTypeOK, nil
	case fault.Other:
		return 0, err
	default:
		return codeRefused, nil
	}
}

// commit runs after CometBFT has stored the block, so the state is never ahead of it.
func (a *app) commit() error {
	c := a.chain
	if err := trailOf(c.disk).note(c.disk, int64(a.head.Height)); err != nil {
		return err
	}
	if err := c.state.commit(); err != nil {
		return err
	}
	tip, err := c.state.snapshot(a.head, c.replica)
	if err != nil {
		return err
	}
	if err := c.contacts.follow(bond.NewView(tip), a.events); err != nil {
		return err
	}
	tip.traffic = trafficOf(a.events, time.Since(a.began))
	c.publish(tip)
	if len(a.events) > 0 {
		c.watchers.send(Update{Height: a.head.Height, Events: a.events})
	}
	const walTrimBlocks = 128
	if a.head.Height%walTrimBlocks == 0 {
		if err := trimWAL(walPath(c.cfg.Dir), 1); err != nil {
			return err
		}
	}
	return c.state.prune()
}

func (a *app) block(req *abci.RequestFinalizeBlock) (bond.Block, error) {
	b := bond.Block{Height: a.head.Height, Time: a.head.Time}
	for _, entry := range req.Txs {
		b.Steps = max(b.Steps, stepsIn(entry))
	}
	for _, vote := range req.DecidedLastCommit.Votes {
		if vote.BlockIdFlag == cmtproto.BlockIDFlagCommit {
			key, err := a.keyOf(vote.Validator, req.Height-1)
			if err != nil {
				return b, err
			}
			b.Signers = append(b.Signers, key)
		}
	}
	for _, m := range req.Misbehavior {
		if m.Type == abci.MisbehaviorType_DUPLICATE_VOTE {
			key, err := a.keyOf(m.Validator, m.Height)
			if err != nil {
				return b, err
			}
			b.DoubleSigners = append(b.DoubleSigners, key)
		}
	}
	return b, nil
}

// keyOf finds the key whose hash is the address of v, a validator at height.
func (a *app) keyOf(v abci.Validator, height int64) (bond.ValidatorKey, error) {
	if key, ok := a.keys[string(v.Address)]; ok {
		return key, nil
	}
	set, err := validatorsAt(a.chain.disk, height)
	if err != nil {
		return bond.ValidatorKey{}, err
	}
	for _, each := range set.Validators {
		a.keys[string(each.Address)] = bond.ValidatorKey(each.PubKey.Bytes())
	}
	key, ok := a.keys[string(v.Address)]
	if !ok {
		return key, fmt.Errorf("%x was no validator at block %d", v.Address, height)
	}
	return key, nil
}

// validatorUpdates returns what turns one set into the other.
func validatorUpdates(before, after []bond.Validator) (updates []abci.ValidatorUpdate) {
	for _, v := range after {
		if !slices.Contains(before, v) {
			updates = append(updates, abci.UpdateValidator(v.Key[:], v.Power, cmted.KeyType))
		}
	}
	for _, v := range before {
		if !slices.ContainsFunc(after, func(w bond.Validator) bool { return w.Key == v.Key }) {
			updates = append(updates, abci.UpdateValidator(v.Key[:], 0, cmted.KeyType))
		}
	}
	return updates
}
