// Package meter rations what a node sends and receives. A Meter counts the bytes
// of each account on one channel, and bills those past the free allowance. A
// Limiter shares the node's bandwidth out. docs/downloads.md and bandwidth.md have the rules.
package meter

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"sync"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/wait"
)

// Ledger is what a Meter needs of a chain.Chain.
type Ledger interface {
	Head() chain.Head
	View() bond.View
	Sync(context.Context)
	Submit(context.Context, ed25519.PrivateKey, bond.Action) error
}

// Config is what a Meter works with.
type Config struct {
	Ledger  Ledger
	Account ed25519.PrivateKey // of this node, which signs the bills
	Limiter *Limiter
	Path    string // of the file that keeps the counts
	Clock   func() time.Time
	Log     *slog.Logger
}

// Meter is one channel's. It counts only while its node is an active provider.
type Meter struct {
	config Config
	self   bond.Account

	mu      sync.Mutex
	tabs    map[bond.Account]*tab
	changed bool // since the file was written
}

// Open reads the counts that were kept. Close must follow.
func Open(c Config) *Meter {
	m := &Meter{config: c, self: bond.AccountOf(c.Account), tabs: map[bond.Account]*tab{}}
	readings, err := readCounts(c.Path)
	if err != nil {
		c.Log.Warn("cannot read the counts of downloads, so what the ledger has not billed is forgiven", "file", c.Path, "err", err)
	}
	for _, r := range readings {
		m.tabOf(r.Account).raise(r)
	}
	return m
}

// Run bills, and keeps the counts on disk, until ctx ends. Neither waits for the other.
func (m *Meter) Run(ctx context.Context) {
	var billing sync.WaitGroup
	defer billing.Wait()
	billing.Go(func() { m.repeat(ctx, billEvery, "cannot bill for downloads yet", m.bill) })
	m.repeat(ctx, saveEvery, "cannot keep the counts of downloads", func(context.Context) error { return m.save() })
}

// Close writes the counts, once Run and all readers have ended.
func (m *Meter) Close() {
	if err := m.save(); err != nil {
		m.config.Log.Warn("cannot keep the counts of downloads, so the last are forgiven", "err", err)
	}
}

// repeat pauses before each step, and logs the first of a run of failures.
func (m *Meter) repeat(ctx context.Context, pause time.Duration, complaint string, step func(context.Context) error) {
	for failing := false; wait.Sleep(ctx, pause) == nil; {
		err := step(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			m.config.Log.Warn(complaint, "err", err)
		}
		failing = err != nil
	}
}

func (m *Meter) today() bond.Day { return bond.DayOf(bond.TimeOf(m.config.Clock())) }

func (m *Meter) tabOf(a bond.Account) *tab {
	t := m.tabs[a]
	if t == nil {
		t = &tab{account: a, terms: terms{height: -1}}
		m.tabs[a] = t
	}
	return t
}

// current returns an account's tab, on the terms of the ledger's last block. The lock is held.
func (m *Meter) current(a bond.Account) *tab {
	t := m.tabOf(a)
	if height := m.config.Ledger.Head().Height; height != t.height {
		t.terms = readTerms(m.config.Ledger.View(), height, a, m.self)
		if t.billed.Last.Account == a {
			t.raise(t.billed.Last)
		}
	}
	return t
}

// hold sets bytes aside for an account, until settle. It refuses only after it
// has asked the ledger for news, so that credit just issued counts.
func (m *Meter) hold(ctx context.Context, a bond.Account, size uint64, keep bool) error {
	try := func() error {
		m.mu.Lock()
		defer m.mu.Unlock()
		t := m.current(a)
		err := t.affords(m.today(), size)
		if err == nil && keep {
			t.held += size
		}
		return err
	}
	if try() == nil {
		return nil
	}
	m.config.Ledger.Sync(ctx)
	return try()
}

// settle counts what was sent of the bytes that were held.
func (m *Meter) settle(a bond.Account, held, sent uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := m.current(a)
	if t.held -= held; t.inForce && sent > 0 {
		t.raise(t.after(m.today(), sent))
		m.changed = true
	}
}
