package meter

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// provider is a running Meter, and its owner as a reader.
type provider struct {
	*testLedger
	path   string
	meter  *Meter
	reader Reader
	crash  func()
}

func withProvider(t *testing.T, allowance, price uint64, credit bond.Credit, test func(*testing.T, *provider)) {
	synctest.Test(t, func(t *testing.T) {
		p := &provider{testLedger: newLedger(t, allowance, price, credit), path: filepath.Join(t.TempDir(), "meter")}
		p.start()
		test(t, p)
	})
}

func (p *provider) start() {
	m := Open(Config{Ledger: p.testLedger, Account: p.key, Limiter: NewLimiter(Limits{}), Path: p.path, Clock: time.Now, Log: slog.New(slog.DiscardHandler)})
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { m.Run(ctx) })
	p.meter, p.reader, p.crash = m, m.Account(p.owner), func() { cancel(); running.Wait() }
	p.t.Cleanup(p.crash)
}

func whole(piece int64) (int64, error) { return piece, nil }

func (p *provider) reads(size int64) {
	p.t.Helper()
	_, err := p.reader.Send(p.t.Context(), size, whole)
	ok(p.t, err)
}

func (p *provider) isRefused(size int64, words string) {
	p.t.Helper()
	if sent, err := p.reader.Send(p.t.Context(), size, whole); sent > 0 || !errors.Is(err, fault.Refused) || !strings.Contains(err.Error(), words) {
		p.t.Fatalf("sent %d of %d bytes: %v; want a refusal with %q", sent, size, err, words)
	}
}

func TestAllowanceAndThenPrice(t *testing.T) {
	withProvider(t, 1000, 2, 500, func(_ *testing.T, p *provider) {
		p.reads(900)
		p.settlesAt(500, 0)
		p.reads(200)
		p.reads(100)
		p.isRefused(51, "lacks 2 credit") // before any bill
		p.settlesAt(100, 1)
		p.isRefused(51, "lacks 2 credit")
		p.isRefused(math.MaxInt64, "lacks 1844674407")
		p.reads(50)
		p.settlesAt(0, 2)

		time.Sleep(24 * time.Hour)
		p.reads(1000) // with no credit
		p.isRefused(1, "lacks 2 credit")
		p.news = bond.Issue{To: p.owner, Amount: 2}
		p.reads(1)
		p.settlesAt(0, 3)
	})
}

func TestCap(t *testing.T) {
	withProvider(t, 0, 1, 1000, func(_ *testing.T, p *provider) {
		p.do(bond.SetCap{Cap: 100})
		p.reads(60)
		p.isRefused(50, "cap is 10 too low")
		p.settlesAt(940, 1)
		p.isRefused(1000, "lacks 60 credit")
		p.isRefused(1000, "cap is 960 too low")
		time.Sleep(24 * time.Hour)
		p.reads(100)
		p.settlesAt(840, 2)
	})
}

func TestNewPricesDoNotReachBack(t *testing.T) {
	withProvider(t, 1000, 0, 500, func(_ *testing.T, p *provider) {
		p.reads(2000)
		p.do(bond.Vote{Price: "download", Value: 1})
		p.do(bond.Vote{Price: bond.Allowance})
		p.settlesAt(500, 0)
		p.reads(10)
		p.settlesAt(490, 1)
	})
}

func TestOnlyWhatLeavesIsCounted(t *testing.T) {
	withProvider(t, 0, 1, 100, func(t *testing.T, p *provider) {
		_, err := p.reader.Send(t.Context(), 80, func(int64) (int64, error) {
			p.isRefused(21, "lacks 1 credit") // a write under way holds its bytes
			return 30, io.ErrClosedPipe
		})
		if !errors.Is(err, io.ErrClosedPipe) {
			t.Fatal(err)
		}
		for _, p.reader = range []Reader{p.meter.Holder(), p.meter.Anonymous(), {}} {
			p.reads(1000)
		}
		p.settlesAt(70, 1)
	})
}

func TestOnlyAnActiveProviderCounts(t *testing.T) {
	withProvider(t, 0, 1, 100, func(_ *testing.T, p *provider) {
		p.key = newKey()
		p.start()
		p.reads(1000)
		p.settlesAt(100, 0)
	})
}

func TestBillsComeInBatches(t *testing.T) {
	withProvider(t, 0, 1, 10_000, func(_ *testing.T, p *provider) {
		for range 1000 {
			p.reads(1)
			time.Sleep(10 * time.Millisecond)
		}
		p.settlesAt(9000, 4)
	})
}

func TestHaltedLedger(t *testing.T) {
	withProvider(t, 10, 1, 100, func(t *testing.T, p *provider) {
		p.halt(true)
		for range 3 {
			start := time.Now()
			if p.reads(40); time.Since(start) > 0 {
				t.Fatal("a read waited")
			}
			time.Sleep(24 * time.Hour)
		}
		p.crash()
		p.start()
		p.isRefused(21, "lacks 1 credit")
		p.halt(false)
		p.settlesAt(10, 1)
	})
}

func TestRestart(t *testing.T) {
	for name, spoil := range map[string]func(file, earlier []byte) []byte{
		"whole":   func(file, _ []byte) []byte { return file },
		"behind":  func(_, earlier []byte) []byte { return earlier },
		"empty":   func(_, _ []byte) []byte { return nil },
		"cut":     func(file, _ []byte) []byte { return file[:len(file)-9] },
		"flipped": func(file, _ []byte) []byte { file[len(file)-7] ^= 1; return file },
	} {
		t.Run(name, func(t *testing.T) {
			withProvider(t, 100, 1, 1000, func(t *testing.T, p *provider) {
				p.reads(150)
				p.settlesAt(950, 1)
				earlier, err := os.ReadFile(p.path)
				ok(t, err)
				p.reads(50)
				p.settlesAt(900, 2)
				p.crash()
				file, err := os.ReadFile(p.path)
				ok(t, errors.Join(err, os.WriteFile(p.path, spoil(file, earlier), 0o600)))
				p.start()
				p.settlesAt(900, 2)

				p.reads(10) // there is no second allowance
				p.crash()
				p.meter.Close()
				p.start()
				p.settlesAt(890, 3)
			})
		})
	}
}
