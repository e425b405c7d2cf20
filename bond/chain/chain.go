// Package chain runs the rules of package bond on an embedded CometBFT node.
//
// Every member of a channel runs one. The active providers are its validators
// and the others follow. Blocks and votes travel in libp2p streams, and
// transactions by gossip. docs/consensus.md describes the protocols and files.
package chain

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

// Config says which ledger to run, where, and as whom.
type Config struct {
	Dir string // the ledger's own folder
	// KeepDir is for the few files that must outlast the loss of Dir.
	KeepDir string
	Genesis bond.Genesis
	// Founding is set only while the channel is being created. Any other node
	// that has no ledger waits for a snapshot.
	Founding bool
	// Offline says that Run will not be called, so the database need not be readied for writes.
	Offline bool
	// Node is the key of the libp2p host. Validator signs blocks while the
	// state names it as a validator.
	Node, Validator ed25519.PrivateKey
	// Recovery began the era in which the node joined. Trust comes from the
	// invite: the first snapshot must pass through it. With no invite it has
	// only a height to reach, and for the founder it is zero.
	Recovery Recovery
	Trust    Checkpoint
	// Clock is the time that this node's votes carry: time.Now by default, and never behind it.
	Clock func() time.Time
	Log   *slog.Logger
}

// Head is the last committed block. Before block 1 it has the genesis time and no hash.
type Head struct {
	Height bond.Height
	Time   bond.Time
	Hash   []byte
}

// Chain is one node's copy of a channel's ledger. It is safe for concurrent use.
type Chain struct {
	cfg      Config
	id       bond.ChannelID
	node     peer.ID
	self     bond.ValidatorKey
	signer   *signer
	contacts *contacts
	blank    *snapshot // the genesis state
	lock     *flock.Flock

	// replica is the copy in force, or nil. It changes only between sessions,
	// and others reach it through tip.
	*replica
	building sync.Mutex // held while a new one is made
	retiring sync.Mutex
	retirees []*replica
	exports  *slots // for the snapshots being sent

	era        atomic.Pointer[era] // that this node follows
	latest     atomic.Pointer[era] // that it has heard of
	entered    signal              // era has changed
	recovering sync.Mutex

	net         *p2p.Channel // set once online is closed
	online      chan struct{}
	chores      chan *chore
	stopSession atomic.Pointer[context.CancelCauseFunc]
	movedAt     atomic.Pointer[time.Time] // the last block, or the start of the session
	settled     atomic.Bool               // it is caught up, and has the links it wants
	nudged      signal                    // it may need a snapshot
	setback     atomic.Pointer[string]    // why the last one failed

	tip      atomic.Pointer[snapshot]
	standing atomic.Int32 // a standing
	sureTip  atomic.Int64 // the greatest height that too many providers claim for all of them to be lying
	topics   atomic.Pointer[topics]
	changed  signal
	watchers watchers
	slots    chan struct{} // one for each submission in flight
	syncs    syncs
	parsed   parsedTxs

	// life ends when Run does, at Close, or at the first failure, which is its cause.
	life context.Context
	end  context.CancelCauseFunc

	started atomic.Bool
	running sync.Mutex // held by Run
	close   func() error
}

// errStopped ends the life of a Chain in which nothing failed.
var errStopped = errors.New("the node is stopping")

// Open loads the ledger in cfg.Dir. View works at once, on the last committed
// state, with no network. A ledger that is missing or damaged is left for Run to
// restore, unless no other member is known: that gives fault.Corrupt.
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
	if cfg.Clock == nil {
		cfg.Clock = time.Now
	}
	c := &Chain{
		cfg:     cfg,
		id:      cfg.Genesis.ID(),
		node:    p2p.IDOf(cfg.Node),
		self:    bond.ValidatorKey(cfg.Validator[ed25519.SeedSize:]),
		lock:    flock.New(filepath.Join(cfg.Dir, "lock")),
		slots:   make(chan struct{}, maxInFlight),
		syncs:   syncs{turn: make(chan struct{}, 1), owed: map[peer.ID]promise{}},
		exports: newSlots(maxExports, 1),
		online:  make(chan struct{}),
		chores:  make(chan *chore),
	}
	c.started.Store(cfg.Offline)
	c.life, c.end = context.WithCancelCause(context.Background())
	c.close = sync.OnceValue(func() error {
		err := c.dropRetired(true)
		if c.replica != nil {
			err = errors.Join(err, c.disk.close())
		}
		return errors.Join(err, c.lock.Close())
	})
	if err := guard(c.load); err != nil {
		return nil, fmt.Errorf("open the ledger in %q: %w", cfg.Dir, errors.Join(err, c.close()))
	}
	return c, nil
}

func (c *Chain) load() (err error) {
	if err := errors.Join(durable.MkdirAll(c.cfg.Dir, 0o700), durable.MkdirAll(c.cfg.KeepDir, 0o700)); err != nil {
		return err
	}
	if locked, err := c.lock.TryLock(); !locked {
		return cmp.Or(err, errors.New("it is open already"))
	}
	if c.blank, err = blankState(c.cfg.Genesis); err != nil {
		return err
	}
	c.publish(c.blank)
	e, err := c.loadEra()
	if err != nil {
		return err
	}
	c.era.Store(e)
	c.contacts = openContacts(filepath.Join(c.cfg.KeepDir, contactsFile))
	if c.signer, err = openSigner(c.cfg.KeepDir, c.cfg.Validator, c.cfg.Clock); err != nil {
		return err
	}
	if err := c.loadCopy(); err != nil {
		return err
	}
	c.latest.Store(c.era.Load())
	if c.signer.lost {
		if err := c.signer.save(c.recallSigned()); err != nil {
			return err
		}
	}
	if e := c.era.Load(); c.begins(e) { // a crash cut its recovery short
		return c.begin(e)
	}
	return nil
}

func (c *Chain) loadCopy() error {
	dir, err := c.newestCopy()
	switch {
	case err != nil:
		return err
	case dir == "" && c.cfg.Founding:
		c.signer.lost = false
		return c.found()
	case dir == "":
		return c.restorable(errors.New("it is missing"))
	}
	tip, err := c.openReplica(dir)
	if err != nil && blamesFiles(err) {
		if err := c.restorable(fmt.Errorf("it is damaged: %w", err)); err != nil {
			return err
		}
		c.noteDamage(err)
		return c.setAside(dir)
	} else if err != nil {
		return err
	}
	c.replica = tip.replica
	c.publish(tip)
	if own := tip.replica.era; own.after(c.era.Load()) {
		if err := c.saveEra(own); err != nil {
			return err
		}
	}
	return c.contacts.reset(bond.NewView(tip))
}

// publish makes tip the state that readers see.
func (c *Chain) publish(tip *snapshot) {
	c.tip.Store(tip)
	c.movedAt.Store(new(time.Now()))
	c.changed.fire()
}

// decides reports whether no block can be made without this node, nor can have been.
func (c *Chain) decides() bool {
	tip := c.tip.Load()
	return tip.decides(c.self) && !c.restoring() && c.signer.free(tip.head.Height)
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
// good until Close, or for 15 minutes after the next block. Old state is not
// pruned from disk meanwhile, so do not keep one without need.
func (c *Chain) View() bond.View { return bond.NewView(c.tip.Load()) }

// SettledView is like View, but waits up to five seconds for a change of validators
// to take effect. Until then, the loss of another one could still halt the ledger.
func (c *Chain) SettledView(ctx context.Context) bond.View {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	for {
		if tip := c.tip.Load(); !tip.handover || c.WaitHeight(ctx, tip.head.Height+1) != nil {
			return bond.NewView(tip)
		}
	}
}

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

// WaitCaughtUp waits for CaughtUp, and reports false if ctx ends first.
func (c *Chain) WaitCaughtUp(ctx context.Context) bool {
	for {
		changed := c.Changed()
		if c.CaughtUp() {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

// Changed returns a channel that is closed after the next commit, which View
// then shows, and also when CaughtUp changes.
func (c *Chain) Changed() <-chan struct{} { return c.changed.wait() }

// WaitHeight returns once View shows the block at this height. It gives
// fault.Unavailable if ctx ends or the ledger stops first.
func (c *Chain) WaitHeight(ctx context.Context, height bond.Height) error {
	for {
		changed := c.Changed()
		have := c.tip.Load().head.Height
		if have >= height && !c.restoring() {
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
