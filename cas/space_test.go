package cas

import (
	"bytes"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func wantFull(t testing.TB, err error, mentions ...string) {
	t.Helper()
	wantKind(t, err, fault.Refused, append(mentions, "surety rm", "surety gc")...)
	equal(t, "ErrFull", errors.Is(err, ErrFull), true)
}

func TestQuota(t *testing.T) {
	home, origin, data := t.TempDir(), newStore(t), random(1, 3*mib)
	s := openWith(t, home, Options{Quota: 5 * mib})
	first := putBytes(t, s, data, mine)
	equal(t, "room", s.Room(), 2*mib)
	other := putBytes(t, origin, data[1:], mine)
	small := tree{}
	for i := range 60 {
		small[string(rune('0'+i%10))+string(rune('a'+i/10))] = string(random(byte(i), 50_000))
	}
	wantFull(t, failure(s.Put(t.Context(), writeFile(t, data[1:]), PutOptions{Hold: mine})), "3.0 MiB of its quota of 5.0 MiB")
	wantFull(t, failure(s.PutStream(t.Context(), bytes.NewReader(data[1:]), PutOptions{Hold: mine})))
	wantFull(t, failure(s.Put(t.Context(), writeTree(t, small), PutOptions{Hold: mine})))
	wantFull(t, failure(s.Fetch(t.Context(), spyOn(origin, other), other.CID, unlimited(mine))))
	equal(t, "room after refusals", s.Room(), 2*mib)

	// Mending needs a second copy for a moment.
	flip(finalPath(s, data), 0)
	must(s.Fetch(t.Context(), spyOn(origin, putBytes(t, origin, data, mine)), first.CID, unlimited(mine)))
	check(s.Release(first.CID, mine))

	src := spyOn(origin, other)
	src.limit = 3
	wantKind(t, failure(s.Fetch(t.Context(), src, other.CID, unlimited(mine))), fault.Unavailable)
	check(s.Close())
	s = openWith(t, home, Options{Quota: 5 * mib})
	equal(t, "a partial fetch counts", s.Room(), 3*mib)
	must(s.Collect(t.Context()))

	folder := putPath(t, s, writeTree(t, small), mine)
	wantFull(t, failure(s.Path(t.Context(), placeOf(s, folder))))
	check(s.Release(folder.CID, mine))
	wantEmpty(t, s)
}

// hook is a reader without bytes that acts when it is reached.
type hook func()

func (h hook) Read([]byte) (int, error) {
	h()
	return 0, io.EOF
}

func TestWritesInFlightCount(t *testing.T) {
	s, path := openWith(t, t.TempDir(), Options{Quota: 5 * mib}), writeFile(t, random(1, 3*mib))
	var second error
	must(s.Put(t.Context(), path, PutOptions{Hold: mine, Progress: func(done, _ int64) {
		if done == mib {
			second = failure(s.Put(t.Context(), writeFile(t, random(2, 3*mib)), PutOptions{Hold: mine}))
		}
	}}))
	wantFull(t, second)
}

func TestFullDisk(t *testing.T) {
	s := newStore(t)
	kept := putBytes(t, s, []byte("kept"), mine)
	var free atomic.Int64
	s.space.free = free.Load
	free.Store(s.space.reserve + 8*mib)
	equal(t, "room", s.Room(), 8*mib)
	filling := io.MultiReader(patterned(mib), hook(func() { free.Store(s.space.reserve) }), patterned(mib))
	wantFull(t, failure(s.PutStream(t.Context(), filling, PutOptions{Hold: mine})), "kept in reserve")
	equal(t, "room", s.Room(), 0)
	must(s.Collect(t.Context()))
	check(s.Release(kept.CID, mine))
	wantEmpty(t, s)
	free.Store(s.space.reserve + mib)
	putBytes(t, s, []byte("again"), mine)

	wantFull(t, s.space.explain(&os.PathError{Op: "write", Path: "file", Err: syscall.EDQUOT}))
}
