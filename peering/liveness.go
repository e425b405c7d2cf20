package peering

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// A provider calls the others eight times in offline-grace, within these bounds.
	leastCallPause = 250 * time.Millisecond
	mostCallPause  = 30 * time.Second
	// callTimeout is how long an answer may take.
	callTimeout = 5 * time.Second
	// silenceFile keeps the silences across restarts. Losing it only starts them anew.
	silenceFile = "silence"
	// saveSilenceEvery is how much silence a crash can forget.
	saveSilenceEvery = time.Minute
)

// silences is how long each provider has not answered this one.
type silences map[string]time.Duration

// watchLiveness reports the providers that stay silent past offline-grace, and
// takes that back when they answer.
func (s *Service) watchLiveness(ctx context.Context) {
	path := filepath.Join(s.dir, silenceFile)
	data, _ := os.ReadFile(path)
	saved, _ := codec.Decode[silences](data)
	silent, savedAt := maps.Clone(saved), time.Now()
	save := func() {
		if savedAt = time.Now(); maps.Equal(silent, saved) {
			return
		}
		err := durable.MkdirAll(s.dir, 0o700)
		if err == nil {
			err = durable.WriteFile(path, codec.Encode(silent), 0o600)
		}
		if saved = maps.Clone(silent); err != nil {
			s.log.Warn("cannot record which providers are silent", "err", err)
		}
	}
	defer save()
	for last := time.Now(); s.pause(ctx, last, callPause); {
		// A machine that slept has heard no silence.
		elapsed := min(time.Since(last), mostCallPause+2*callTimeout)
		if last = time.Now(); s.isActive() {
			silent = s.callRound(ctx, silent, elapsed)
		}
		if time.Since(savedAt) > saveSilenceEvery || len(silent) < len(saved) {
			save()
		}
	}
}

func callPause(s bond.Settings) time.Duration {
	return min(max(s.OfflineGrace/8, leastCallPause), mostCallPause)
}

// pause waits until a period that follows the settings has passed since a time.
// It reports false if ctx ended first.
func (s *Service) pause(ctx context.Context, since time.Time, period func(bond.Settings) time.Duration) bool {
	for {
		channel, err := s.ledger.View().Channel()
		left := period(channel.Settings) - time.Since(since)
		if err == nil && left <= 0 {
			return ctx.Err() == nil
		}
		if !stream.Sleep(ctx, min(max(left, leastCallPause/8), time.Second)) {
			return false
		}
	}
}

func (s *Service) isActive() bool {
	me, _ := s.ledger.View().MemberByNode(s.self)
	return me.State == bond.StateActive && s.ledger.CaughtUp()
}

// callRound returns the silences after one more call to each provider.
func (s *Service) callRound(ctx context.Context, before silences, elapsed time.Duration) silences {
	others := s.otherProviders()
	answered := s.call(ctx, others, nil)
	view := s.ledger.View()
	channel, err := view.Channel()
	needed, failed := view.ReportsNeeded()
	if ctx.Err() != nil || err != nil || failed != nil {
		return before
	}
	// While too few answer for a report to carry, the fault may be this node's own.
	counts := 1+len(answered) >= needed
	after := silences{}
	for _, p := range others {
		if _, ok := answered[p]; !ok {
			silence, known := before[string(p)]
			if after[string(p)] = silence; known && counts {
				after[string(p)] += elapsed
			}
		}
		if silence, silent := after[string(p)]; counts || !silent {
			s.maintain(bond.Report{Accused: p, Kind: bond.Unreachable}, silence > channel.Settings.OfflineGrace)
		}
	}
	return after
}

// call asks peers at once, and returns the answers of those that give one.
func (s *Service) call(ctx context.Context, peers []peer.ID, about map[peer.ID][]bond.Serial) map[peer.ID]progressReport {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var (
		calls   sync.WaitGroup
		mu      sync.Mutex
		answers = map[peer.ID]progressReport{}
	)
	for _, p := range peers {
		calls.Go(func() {
			if answer, err := s.inquire(ctx, p, about[p]); err == nil {
				mu.Lock()
				defer mu.Unlock()
				answers[p] = answer
			}
		})
	}
	calls.Wait()
	return answers
}
