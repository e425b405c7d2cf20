package chain

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/consensus"
	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/evidence"
	"github.com/cometbft/cometbft/libs/service"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/surety-store/surety/bond"
)

const (
	// emptyBlockInterval is how often ledger time advances when nothing happens.
	emptyBlockInterval = 30 * time.Second
	// maxBlockBytes holds over a thousand transactions. It is a rule of the ledger.
	maxBlockBytes    = 512 << 10
	maxEvidenceBytes = 64 << 10
	// The mempool holds a few blocks' worth. Authors repeat what finds no room.
	maxMempoolTxs   = 4096
	maxMempoolBytes = 8 << 20
)

// consensusConfig suits round trips of some 200 ms, and each failed round
// allows more. A dead proposer costs the propose and the precommit timeout.
func consensusConfig(dir string) *config.ConsensusConfig {
	c := config.DefaultConsensusConfig()
	c.SetWalFile(walPath(dir))
	c.TimeoutPropose, c.TimeoutProposeDelta = 500*time.Millisecond, 250*time.Millisecond
	c.TimeoutPrevote, c.TimeoutPrevoteDelta = 200*time.Millisecond, 200*time.Millisecond
	c.TimeoutPrecommit, c.TimeoutPrecommitDelta = 100*time.Millisecond, 200*time.Millisecond
	c.TimeoutCommit, c.SkipTimeoutCommit = 0, true
	c.CreateEmptyBlocks, c.CreateEmptyBlocksInterval = false, emptyBlockInterval
	c.PeerGossipSleepDuration = 0 // pacedReactor does the waiting
	c.PeerQueryMaj23SleepDuration = time.Second
	return c
}

func mempoolConfig() *config.MempoolConfig {
	c := config.DefaultMempoolConfig()
	c.Broadcast = false
	c.Size, c.MaxTxsBytes, c.MaxTxBytes = maxMempoolTxs, maxMempoolBytes, bond.MaxTxSize
	c.CacheSize = 0 // the rules know replays, and what they refuse now may be good later
	return c
}

// consensusParams are the same at every height of every era.
func consensusParams() *types.ConsensusParams {
	params := types.DefaultConsensusParams()
	params.Block.MaxBytes, params.Block.MaxGas = maxBlockBytes, -1
	// Evidence expires once it is past both ages.
	params.Evidence = types.EvidenceParams{MaxAgeNumBlocks: evidenceAge, MaxAgeDuration: time.Nanosecond, MaxBytes: maxEvidenceBytes}
	params.Version.App = bond.Version
	return params
}

// genesisDoc is the channel's genesis as CometBFT wants it.
func genesisDoc(g bond.Genesis, chainID string, validators []bond.Validator) (*types.GenesisDoc, error) {
	doc := &types.GenesisDoc{ChainID: chainID, GenesisTime: g.Time.Std().UTC(), ConsensusParams: consensusParams()}
	for _, v := range validators {
		doc.Validators = append(doc.Validators, types.GenesisValidator{PubKey: cmted.PubKey(v.Key[:]), Power: v.Power})
	}
	return doc, doc.ValidateAndComplete()
}

// engine is the parts of CometBFT that a channel needs: consensus, evidence
// and a mempool with no reactor. It has no RPC, peer exchange or indexer.
type engine struct {
	chainID   string
	log       logger
	executor  *sm.BlockExecutor
	consensus *consensus.State
	reactor   *pacedReactor
	evidence  *evidence.Reactor
	pool      youngPool
	shifts    shifts
	services  []service.Service // started, to be stopped

	admitting sync.Mutex // without its cache, the mempool tells duplicates only one at a time
	admitted  signal
	mempool   *mempool.CListMempool
}

// open replays any block that the state lacks and readies the reactors. The
// caller must call close, also after an error.
func (e *engine) open(ctx context.Context, c *Chain) error {
	log := logger{chain: c, session: ctx}
	conns := proxy.NewAppConns(proxy.NewConnSyncLocalClientCreator(newApp(c, &e.shifts)), proxy.NopMetrics())
	bus := types.NewEventBus()
	for _, s := range []service.Service{conns, bus} {
		if err := s.Start(); err != nil {
			return err
		}
		e.services = append(e.services, s)
	}
	e.log = log
	var state sm.State
	err := guard(func() (err error) {
		state, err = replay(ctx, c, conns)
		return err
	})
	if err != nil && ctx.Err() == nil && blamesFiles(err) {
		return fmt.Errorf("%w: replay blocks: %w", errDamaged, err)
	} else if err != nil {
		return fmt.Errorf("replay blocks: %w", err)
	}
	if err := resetWAL(walPath(c.cfg.Dir), state.LastBlockHeight); err != nil {
		return err
	}
	pool, err := evidence.NewPool(c.disk.evidence, c.disk.consensus, c.disk.blocks)
	if err != nil {
		return err
	}
	e.chainID, e.pool = state.ChainID, youngPool{pool, c.disk}
	e.evidence = evidence.NewReactor(pool)
	e.evidence.SetLogger(log)
	e.mempool = mempool.NewCListMempool(mempoolConfig(), conns.Mempool(), state.LastBlockHeight)
	e.mempool.EnableTxsAvailable()
	// With no tolerance set, block times are not held against this machine's clock.
	e.executor = sm.NewBlockExecutor(c.disk.consensus, log, conns.Consensus(), gatherer{e.mempool, c, &e.admitted}, e.pool, c.disk.blocks)
	e.consensus = consensus.NewState(consensusConfig(c.cfg.Dir), state, e.executor, c.disk.blocks, newPrompter(c, e.mempool), pool)
	e.consensus.SetLogger(log)
	e.consensus.SetPrivValidator(c.signer)
	e.reactor = &pacedReactor{Reactor: consensus.NewReactor(e.consensus, false)}
	e.reactor.SetLogger(log)
	e.reactor.SetEventBus(bus)
	return e.reactor.follow(ctx, bus)
}

// replay brings CometBFT's own state and the rules' state up to the last stored block.
func replay(ctx context.Context, c *Chain, conns proxy.AppConns) (sm.State, error) {
	// CometBFT reads the document only before block 1.
	doc, err := genesisDoc(c.cfg.Genesis, c.replica.era.chainID, c.blank.validators)
	if err != nil {
		return sm.State{}, err
	}
	state, err := c.disk.consensus.LoadFromDBOrGenesisDoc(doc)
	if err != nil {
		return state, err
	}
	if err := consensus.NewHandshaker(c.disk.consensus, state, c.disk.blocks, doc).HandshakeWithContext(ctx, conns); err != nil {
		return state, err
	}
	return c.disk.consensus.Load()
}

// admit offers a transaction to the mempool. Its author repeats it if it is turned away.
func (e *engine) admit(raw []byte) {
	e.admitting.Lock()
	defer e.admitting.Unlock()
	_ = e.mempool.CheckTx(raw, nil, mempool.TxInfo{})
	e.admitted.fire()
}

// close follows the stop of the reactors.
func (e *engine) close() (err error) {
	if e.mempool != nil {
		e.mempool.Lock() // waits for the recheck after the last block
		defer e.mempool.Unlock()
	}
	for _, s := range e.services {
		err = errors.Join(err, s.Stop())
	}
	return err
}
