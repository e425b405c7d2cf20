package room

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func keep(t *testing.T) *Reserve {
	r := Keep(t.TempDir(), slog.New(slog.DiscardHandler))
	t.Cleanup(r.Close)
	return r
}

func (r *Reserve) wantBallast(t *testing.T, want int64) {
	t.Helper()
	if info, err := os.Stat(r.ballast()); err != nil || info.Size() != want {
		t.Fatalf("the ballast is %+v, %v; want %d bytes", info, err, want)
	}
}

func noRoom() error { return &os.PathError{Op: "write", Path: "file", Err: syscall.ENOSPC} }

func TestEachShareStopsAtItsFloor(t *testing.T) {
	r := keep(t)
	for _, c := range []struct {
		share Share
		left  int64
	}{{Background, 12 << 20}, {Urgent, 0}} {
		if err := r.Try(c.share, noRoom); fault.Of(err) != fault.Refused || !IsFull(err) {
			t.Fatal(err)
		}
		r.wantBallast(t, c.left)
	}
	if err := r.Admit(1); err != nil {
		t.Fatal(err)
	}
	r.wantBallast(t, maxBallast)
	if err := r.Admit(1 << 61); !IsFull(err) {
		t.Errorf("two exbibytes: %v", err)
	}
}

func TestShortWritesGoOn(t *testing.T) {
	r := keep(t)
	var file []byte
	n, err := r.Write(t.Context(), Urgent, func(p []byte) (int, error) {
		if file = append(file, p[0]); len(p) > 1 {
			return 1, noRoom()
		}
		return 1, nil
	}, []byte("abc"))
	if n != 3 || err != nil || string(file) != "abc" {
		t.Errorf("wrote %q as %d bytes: %v", file, n, err)
	}
	r.wantBallast(t, maxBallast-2*slice)
}

func TestAPathFindsItsReserve(t *testing.T) {
	r := keep(t)
	if For(filepath.Join(r.dir, "a", "b")) != r {
		t.Error("a file in the folder has another reserve")
	}
	if err := For(r.dir+"-beside").Try(Urgent, noRoom); !IsFull(err) {
		t.Error(err)
	}
	r.wantBallast(t, maxBallast)
}

func TestGuardLeavesOnlyWhatIsStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := For(t.TempDir())
		stop, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		waitFor := func(d time.Duration) func() error {
			until := time.Now().Add(d)
			return func() error {
				return r.Do(t.Context(), Urgent, func() error {
					if time.Now().Before(until) {
						return noRoom()
					}
					return nil
				})
			}
		}
		slow := func() error { time.Sleep(2 * time.Minute); return nil }
		if err := errors.Join(r.Guard(stop, waitFor(time.Minute/2)), r.Guard(stop, slow)); err != nil {
			t.Error(err)
		}
		if err := r.Guard(stop, waitFor(time.Minute)); !IsFull(err) || !IsFull(r.Fits(0)) {
			t.Errorf("a stuck write: %v", err)
		}
		time.Sleep(time.Minute)
		if err := r.Fits(0); err != nil {
			t.Errorf("with room again: %v", err)
		}
	})
}
