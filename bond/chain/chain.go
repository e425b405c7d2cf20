// Package chain runs the rules of package bond on an embedded CometBFT node.
//
// Every member of a channel runs one. The active providers are its validators
// and the others follow. Blocks and votes travel in libp2p streams, and
// transactions by gossip. docs/consensus.md describes the protocols and files.
package chain

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// Config says which ledger to run, where, and as whom.
type Config struct {
	Dir     string // the ledger's own folder
	Genesis bond.Genesis
	// Node is the key of the libp2p host. Validator signs blocks while the
	// state names it as a validator.
	Node, Validator ed25519.PrivateKey
	// Trust comes from the invite, and is zero for none. Run fails if the
	// chain's header at that height differs.
	Trust Checkpoint
	Log   *slog.Logger
}

// Checkpoint names a block by the hash of its header.
type Checkpoint struct {
	Height bond.Height
	Hash   []byte
}

// check refuses another block at the checkpoint's height.
func (p Checkpoint) check(h Head) error {
	if p.Height == 0 || h.Height != p.Height || bytes.Equal(h.Hash, p.Hash) {
		return nil
	}
	return fault.Corrupt.Errorf("block %d of the ledger has hash %x, but the invite names %x: "+
		"this is not the ledger that the invite was made on; ask the owner for a new invite", h.Height, h.Hash, p.Hash)
}

// Head is the last committed block. Before block 1 it has the genesis time and no hash.
type Head struct {
	Height bond.Height
	Time   bond.Time
	Hash   []byte
}

// Chain is one node's copy of a channel's ledger. It is safe for concurrent use.
type Chain struct {
	cfg    Config
	id     bond.ChannelID
	self   bond.ValidatorKey
	disk   *disk
	state  *state
	signer *signer

	tip      atomic.Pointer[snapshot]
	standing atomic.Int32 // a standing
	peerTip  atomic.Int64 // the greatest height that a linked provider claims
	topics   atomic.Pointer[topics]
	changed  signal
	watchers watchers
	slots    chan struct{} // one for each submission in flight

	// life ends when Run does, at Close, or at the first failure, which is its cause.
	life context.Context
	end  context.CancelCauseFunc

	started atomic.Bool
	running sync.Mutex // held by Run
	close   func() error
}

// errStopped ends the life of a Chain in which nothing failed.
var errStopped = errors.New("the node is stopping")

// Open loads the ledger in cfg.Dir, or starts one there from the genesis.
// View works at once, on the last committed state, with no network.
func Open(cfg Config) (*Chain, error) {
	if err := cfg.Genesis.Validate(); err != nil {
		return nil, err
	}
	if len(cfg.Node) != ed25519.PrivateKeySize || len(cfg.Validator) != ed25519.PrivateKeySize {
		return nil, fault.Invalid.Errorf("the ledger needs an Ed25519 node key and validator key")
	}
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	c := &Chain{
		cfg:   cfg,
		id:    cfg.Genesis.ID(),
		self:  bond.ValidatorKey(cfg.Validator[ed25519.SeedSize:]),
		slots: make(chan struct{}, maxInFlight),
	}
	c.life, c.end = context.WithCancelCause(context.Background())
	if err := guard(c.load); err != nil {
		if c.disk != nil {
			err = errors.Join(err, c.disk.close())
		}
		return nil, fmt.Errorf("open the ledger in %q: %w", cfg.Dir, err)
	}
	c.close = sync.OnceValue(c.disk.close)
	return c, nil
}

func (c *Chain) load() (err error) {
	if c.disk, err = openDisk(c.cfg.Dir, c.id, c.end); err != nil {
		return err
	}
	if c.state, err = openState(c.disk.state, c.cfg.Genesis); err != nil {
		return err
	}
	if c.signer, err = openSigner(c.cfg.Dir, c.cfg.Validator, c.disk.blocks.Height() == 0); err != nil {
		return err
	}
	head := Head{Time: c.cfg.Genesis.Time}
	if height := c.state.height(); height > 0 {
		if head, err = c.disk.head(height); err != nil {
			return err
		}
	}
	tip, err := c.state.snapshot(head)
	c.tip.Store(tip)
	return errors.Join(err, context.Cause(c.life))
}

// guard calls fn and turns a panic into an error, because CometBFT reports
// damaged files and failed writes by panicking.
func guard(fn func() error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = panicError(r)
		}
	}()
	return fn()
}

func panicError(r any) error {
	if err, ok := r.(error); ok {
		return err
	}
	return fmt.Errorf("%v", r)
}

// Close ends Run, waits for it, and releases the files. Reads of a View may
// fail afterwards.
func (c *Chain) Close() error {
	c.end(errStopped)
	c.running.Lock()
	defer c.running.Unlock()
	return c.close()
}

// ID returns the channel's ID.
func (c *Chain) ID() bond.ChannelID { return c.id }

// View returns the last committed state. It is cheap, never changes, and is
// good until Close. Old state is not pruned from disk while a View of it is
// reachable, so do not keep one without need.
func (c *Chain) View() bond.View { return bond.NewView(c.tip.Load()) }

// Head returns the last committed block.
func (c *Chain) Head() Head {
	h := c.tip.Load().head
	h.Hash = bytes.Clone(h.Hash)
	return h
}

// CaughtUp reports whether this node follows the ledger's tip, as far as its
// peers tell. It is false outside Run, and while no provider can be reached
// unless this node can make blocks alone.
func (c *Chain) CaughtUp() bool { return standing(c.standing.Load()) == caughtUp }

// Changed returns a channel that is closed after the next commit, which View
// then shows, and also when CaughtUp changes.
func (c *Chain) Changed() <-chan struct{} { return c.changed.wait() }

// WaitHeight returns once View shows the block at this height. It gives
// fault.Unavailable if ctx ends or the ledger stops first.
func (c *Chain) WaitHeight(ctx context.Context, height bond.Height) error {
	for {
		changed := c.Changed()
		have := c.tip.Load().head.Height
		if have >= height {
			return nil
		}
		var cause error
		select {
		case <-changed:
			continue
		case <-ctx.Done():
			cause = ctx.Err()
		case <-c.life.Done():
			cause = context.Cause(c.life)
		}
		return fault.Unavailable.Errorf("this node has the ledger up to block %d, not yet %d: %w", have, height, cause)
	}
}
