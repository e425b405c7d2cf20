package edge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	blockSize = 64<<10 - trailer
	perBlock  = blockSize + trailer
	life      = time.Hour
)

func content(n int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%04d", n), blockSize/4) }

func idOf(data []byte) cid.Cid {
	sum, _ := multihash.Sum(data, multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.Raw, sum)
}

func keyOf(n int) Key { return Key{"lab", idOf(fmt.Append(nil, "object ", n))} }

// world is a running cache and its origins, in virtual time.
type world struct {
	*Cache
	t    *testing.T
	dir  string
	stop func()

	mu          sync.Mutex
	known       map[cid.Cid][]byte
	asked       map[cid.Cid]int
	open        int
	dials       int
	unreachable bool
}

func run(t *testing.T, blocks int64, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, dir: t.TempDir(), known: map[cid.Cid][]byte{}, asked: map[cid.Cid]int{}}
		w.start(blocks)
		defer func() {
			if w.stop(); w.open != 0 {
				t.Errorf("%d origins stay open", w.open)
			}
		}()
		test(w)
	})
}

func (w *world) start(blocks int64) {
	var err error
	if w.Cache, err = Open(w.dir, blocks*perBlock, life, slog.New(slog.DiscardHandler)); err != nil {
		w.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { w.Run(ctx) })
	w.stop = func() { cancel(); running.Wait() }
}

type origin struct{ *world }

func (w *world) dial() Origin {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.open++
	w.dials++
	return origin{w}
}

func (o origin) Close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.open--
}

func (o origin) Ask(want cas.Want) <-chan cas.Answer {
	answer := make(chan cas.Answer, 1)
	time.AfterFunc(10*time.Millisecond, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		if o.unreachable {
			answer <- cas.Answer{Err: fault.Unavailable}
			return
		}
		o.asked[want.CID]++
		b, err := cas.Verify(want.CID, bytes.Clone(o.known[want.CID]))
		answer <- cas.Answer{Block: b, Err: err}
	})
	return answer
}

// try reads block n of an object that may stay for a while.
func (w *world) try(object, n int, stay time.Duration, asSpan bool) error {
	want := content(n)
	w.mu.Lock()
	w.known[idOf(want)] = want
	w.mu.Unlock()
	o, _ := w.Use(keyOf(object), time.Now().Add(stay), w.dial)
	defer o.Close()
	s, err := o.Get(context.Background(), cas.Want{CID: idOf(want), Size: blockSize}, asSpan)
	got := s.Block.Bytes()
	if s.File != nil {
		defer s.File.Close()
		got, err = io.ReadAll(io.NewSectionReader(s.File, s.Offset, s.Length))
	}
	if err == nil && !bytes.Equal(got, want) {
		w.t.Errorf("block %d came with other bytes", n)
	}
	return err
}

func (w *world) read(object int, blocks ...int) {
	w.t.Helper()
	for _, n := range blocks {
		if err := w.try(object, n, life, true); err != nil {
			w.t.Error(err)
		}
	}
}

// fetches checks how often each block, from 0 on, has come from the origin.
func (w *world) fetches(want ...int) {
	w.t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	for n, times := range want {
		if got := w.asked[idOf(content(n))]; got != times {
			w.t.Errorf("block %d was fetched %d times, want %d", n, got, times)
		}
	}
}

func (w *world) files(want int) []string {
	w.t.Helper()
	files, _ := filepath.Glob(filepath.Join(w.dir, "*", "*", "*"))
	if used := w.Stats().Used; len(files) != want || used != int64(want)*perBlock {
		w.t.Errorf("%d files and %d bytes used, want %d blocks", len(files), used, want)
	}
	return files
}

func TestManyReadersCauseOneFetch(t *testing.T) {
	run(t, 8, func(w *world) {
		var readers sync.WaitGroup
		for range 200 {
			readers.Go(func() { w.read(0, 0, 1, 2) })
		}
		readers.Wait()
		if w.fetches(1, 1, 1); w.dials != 1 || w.Stats().Fetched != 3*blockSize {
			t.Errorf("%d origins were opened, for %d bytes", w.dials, w.Stats().Fetched)
		}
	})
}

func TestLeastRecentlyUsedGoesFirst(t *testing.T) {
	run(t, 3, func(w *world) {
		w.read(0, 0, 1, 2, 0, 3)
		w.files(3)
		w.read(0, 0, 2, 3, 1)
		w.fetches(1, 2, 1, 1)
	})
}

func TestObjectGoesWhenItsTimeIsUp(t *testing.T) {
	run(t, 8, func(w *world) {
		w.read(0, 0)
		if err := errors.Join(w.try(1, 1, time.Minute, true), w.try(2, 2, time.Minute, true)); err != nil {
			t.Fatal(err)
		}
		inUse, _ := w.Use(keyOf(2), time.Time{}, w.dial)
		time.Sleep(time.Minute + 2*tendEvery)
		w.files(2) // though 1 was used after 0, and there is room
		inUse.Close()
		time.Sleep(2 * tendEvery)
		synctest.Wait()
		if w.files(1); w.open != 0 {
			t.Errorf("%d idle origins are still open", w.open)
		}
		w.read(0, 0)
		w.fetches(1, 1, 1)
	})
}

func TestRestartKeepsBlocksAndTheirOrder(t *testing.T) {
	run(t, 4, func(w *world) {
		w.read(0, 0, 1, 2, 3)
		for _, n := range []int{1, 3, 0, 2} {
			time.Sleep(2 * stampEvery)
			w.read(0, n)
		}
		w.stop()
		stray := filepath.Join(w.dir, "lab", "notes.txt")
		if err := os.WriteFile(stray, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		w.start(2)
		w.files(2)
		w.unreachable = true
		w.read(0, 0, 2)
		if _, err := os.Stat(stray); err == nil {
			t.Error("a stray file stays")
		}
		w.stop()
		time.Sleep(2 * life)
		w.start(2)
		w.files(0)
	})
}

func TestDamagedBlockIsFetchedAgain(t *testing.T) {
	for name, damage := range map[string]func(path string, saved []byte) error{
		"flipped": func(path string, saved []byte) error { saved[100] ^= 1; return os.WriteFile(path, saved, 0o600) },
		"cut":     func(path string, _ []byte) error { return os.Truncate(path, 40<<10) },
		"zeroed":  func(path string, saved []byte) error { return os.WriteFile(path, make([]byte, len(saved)), 0o600) },
		"missing": func(path string, _ []byte) error { return os.RemoveAll(filepath.Dir(path)) },
	} {
		for _, asSpan := range []bool{false, true} {
			t.Run(fmt.Sprint(name, asSpan), func(t *testing.T) {
				run(t, 4, func(w *world) {
					w.read(0, 0)
					path := w.files(1)[0]
					saved, err := os.ReadFile(path)
					if err := errors.Join(err, damage(path, saved), w.try(0, 0, life, asSpan), w.try(0, 0, life, asSpan)); err != nil {
						t.Fatal(err)
					}
					w.fetches(2)
					w.files(1)
				})
			})
		}
	}
}

func TestServesWhatItCannotKeep(t *testing.T) {
	run(t, 4, func(w *world) {
		inTheWay := filepath.Join(w.dir, "lab")
		if err := os.WriteFile(inTheWay, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		w.read(0, 0)
		w.files(0)
		if err := os.Remove(inTheWay); err != nil {
			t.Fatal(err)
		}
		w.read(0, 0, 0)
		w.fetches(2)
	})
}

func TestDropEndsFetchesUnderWay(t *testing.T) {
	run(t, 4, func(w *world) {
		w.read(0, 0)
		o, _ := w.Use(keyOf(0), time.Time{}, w.dial)
		defer o.Close()
		w.known[idOf(content(1))] = content(1)
		o.Prefetch(cas.Want{CID: idOf(content(1)), Size: blockSize})
		w.Drop(keyOf(0), true)
		time.Sleep(time.Second)
		w.files(0)
		if _, err := o.Get(t.Context(), cas.Want{CID: idOf(content(0))}, true); !errors.Is(err, fault.NotFound) {
			t.Errorf("a dropped object gave %v", err)
		}
	})
}

func TestDropCanWaitForReaders(t *testing.T) {
	run(t, 4, func(w *world) {
		o, _ := w.Use(keyOf(0), time.Time{}, w.dial)
		w.Drop(keyOf(0), false)
		w.read(0, 0)
		time.Sleep(2 * tendEvery)
		w.files(1)
		o.Close()
		time.Sleep(2 * tendEvery)
		w.files(0)
	})
}

func TestFailedOriginIsOpenedAnew(t *testing.T) {
	run(t, 4, func(w *world) {
		w.unreachable = true
		if err := w.try(0, 0, life, true); !errors.Is(err, fault.Unavailable) {
			t.Errorf("got %v", err)
		}
		w.unreachable = false
		if w.read(0, 0); w.dials != 2 {
			t.Errorf("%d origins were opened", w.dials)
		}
	})
}

func TestOriginsAreBounded(t *testing.T) {
	run(t, 4, func(w *world) {
		var readers sync.WaitGroup
		for object := range 3 * maxOrigins {
			readers.Go(func() { w.read(object, 0, 1) })
		}
		most := 0
		for range 100 {
			synctest.Wait()
			w.mu.Lock()
			most = max(most, w.open)
			w.mu.Unlock()
			time.Sleep(3 * time.Millisecond)
		}
		readers.Wait()
		if w.fetches(3*maxOrigins, 3*maxOrigins); most != maxOrigins {
			t.Errorf("%d origins were open at once", most)
		}
	})
}
