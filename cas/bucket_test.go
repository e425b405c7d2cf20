package cas

import (
	"context"
	"errors"
	"io"
	"iter"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/surety-store/surety/cas/driver"
	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/internal/fault"
)

// testBucket is a folder that stands in for a bucket.
type testBucket struct {
	driver.Driver
	dir      string
	gets     atomic.Int64
	breakAt  string // a listing of this prefix fails after its first key
	showNone bool   // every listing is empty
}

func newBucket(t *testing.T) *testBucket {
	dir := filepath.Join(t.TempDir(), "bucket")
	check(os.Mkdir(dir, 0o700))
	return &testBucket{Driver: must(driver.Open(t.Context(), "file://"+dir)), dir: dir}
}

func (b *testBucket) options() Options {
	return Options{Bucket: "s3://bucket/node", Owner: "me", shelf: b}
}

func (b *testBucket) Get(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	b.gets.Add(1)
	return b.Driver.Get(ctx, key, offset, length)
}

func (b *testBucket) List(ctx context.Context, prefix string) iter.Seq2[driver.Info, error] {
	return func(yield func(driver.Info, error) bool) {
		for info, err := range b.Driver.List(ctx, prefix) {
			if b.showNone || !yield(info, err) {
				return
			}
			if b.breakAt != "" && prefix == b.breakAt {
				yield(driver.Info{}, fault.Unavailable.Errorf("the listing broke off"))
				return
			}
		}
	}
}

// away takes the bucket out of reach until back is called.
func (b *testBucket) away() (back func()) {
	check(os.Rename(b.dir, b.dir+".away"))
	return func() { check(os.Rename(b.dir+".away", b.dir)) }
}

func (b *testBucket) wantEmpty(t testing.TB, s *Store) {
	t.Helper()
	wantEmpty(t, s)
	for info, err := range b.List(t.Context(), "") {
		if check(err); !strings.HasPrefix(info.Key, ownersDir) {
			t.Fatalf("the bucket still has %q", info.Key)
		}
	}
}

func TestBucketKeepsTheFiles(t *testing.T) {
	b, data := newBucket(t), random(1, 3*mib)
	s := openWith(t, t.TempDir(), b.options())
	file, folder := putBytes(t, s, data, mine), putPath(t, s, writeTree(t, variedTree()), mine)
	inHome := func() (size int64) {
		for _, dir := range storeDirs()[1:] {
			size += disk.Usage(s.path(dir))
		}
		return size
	}
	equal(t, "bytes in the home", inHome(), 0)
	wantFile(t, filepath.Join(b.dir, copyRecord{SHA1: file.SHA1}.key(file.CID)), data)
	used := s.Used()
	wantFile(t, must(s.Path(t.Context(), placeOf(s, file))), data)
	wantTree(t, must(s.Path(t.Context(), placeOf(s, folder))), variedTree())
	laidOut := inHome()
	equal(t, "laid-out copies count", s.Used(), used+laidOut)
	equal(t, "collected", must(s.Collect(t.Context())), laidOut)
	equal(t, "bytes in the home", inHome(), 0)
	check(errors.Join(s.Check(t.Context(), file.CID, nil), s.Check(t.Context(), folder.CID, nil)))

	many := putPath(t, s, writeTree(t, numberedFiles(300)), mine)
	b.gets.Store(0)
	exported(t, s, placeOf(s, many))
	equal(t, "requests for 300 small files", b.gets.Load(), 1)

	flip(filepath.Join(b.dir, copyRecord{SHA1: file.SHA1}.key(file.CID)), 0)
	wantKind(t, s.Check(t.Context(), file.CID, nil), fault.Corrupt, "s3://bucket/node/sha1/")
	wantDamaged(t, s, file)
	origin := newStore(t)
	src := spyOn(origin, putBytes(t, origin, data, mine))
	must(s.Fetch(t.Context(), src, file.CID, unlimited(mine)))
	equal(t, "requests to mend it", src.total, 1)
	wantDamaged(t, s)
	releaseAll(s)
	b.wantEmpty(t, s)
}

func TestOutageIsNoDamage(t *testing.T) {
	b := newBucket(t)
	s := openWith(t, t.TempDir(), b.options())
	file, folder := putBytes(t, s, []byte("file"), mine), putPath(t, s, writeTree(t, tree{"small": "s"}), mine)
	back := b.away()
	check(s.Close())
	s = openWith(t, s.home, b.options())
	for _, o := range []Object{file, folder} {
		wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Unavailable)
		wantKind(t, s.Present(o.CID), fault.Unavailable)
		wantKind(t, failure(s.Path(t.Context(), placeOf(s, o))), fault.Unavailable)
	}
	wantKind(t, failure(s.PutStream(t.Context(), patterned(9), PutOptions{Hold: mine})), fault.Unavailable)
	wantKind(t, s.Release(folder.CID, mine), fault.Unavailable)
	wantDamaged(t, s)
	back()
	must(s.Collect(t.Context()))
	check(s.Check(t.Context(), file.CID, nil))
	check(s.Release(file.CID, mine))
	b.wantEmpty(t, s)
}

func TestRebuildFromABucket(t *testing.T) {
	b := newBucket(t)
	s := openWith(t, t.TempDir(), b.options())
	fillVariously(t, s)
	want, used, before := listing(s), s.Used(), readTree(b.dir)
	check(errors.Join(s.Close(), os.RemoveAll(s.path(indexDir))))
	b.showNone = true
	wantKind(t, failure(Open(s.home, b.options())), fault.Unavailable, "shows nothing")
	b.showNone, b.breakAt = false, recordsDir+"/"
	wantKind(t, failure(Open(s.home, b.options())), fault.Unavailable, "broke off")
	b.breakAt = ""
	s = openWith(t, s.home, b.options())
	wantListing(t, s, want)
	equal(t, "bytes in use", s.Used(), used)
	wantTree(t, b.dir, before)
	releaseAll(s)
	b.wantEmpty(t, s)
}

func TestShelfIsNeverSwitchedSilently(t *testing.T) {
	b, local := newBucket(t), newStore(t)
	o := putBytes(t, local, []byte("local"), mine)
	check(local.Close())
	wantKind(t, failure(Open(local.home, b.options())), fault.Invalid, "lie in the home")
	check(os.RemoveAll(local.path(indexDir)))
	wantKind(t, failure(Open(local.home, b.options())), fault.Invalid, "lie in the home")
	local = openAt(t, local.home)
	check(errors.Join(local.Release(o.CID, mine), local.Close()))

	s := openWith(t, local.home, b.options())
	o = putBytes(t, s, []byte("remote"), mine)
	check(s.Close())
	elsewhere := newBucket(t).options()
	elsewhere.Bucket += "?endpoint=other"
	for _, other := range []Options{{}, elsewhere} {
		wantKind(t, failure(Open(s.home, other)), fault.Invalid, "lie in s3://bucket/node")
	}
	elsewhere.shelf = b
	must(openWith(t, s.home, elsewhere).Stat(o.CID))

	heir, home := b.options(), t.TempDir()
	heir.Owner = "heir"
	wantKind(t, failure(Open(home, heir)), fault.Refused, "belongs to the node me", "owners/me")
	check(b.Delete(t.Context(), "owners/me"))
	s = openWith(t, home, heir)
	wantFile(t, exported(t, s, placeOf(s, o)), []byte("remote"))
}
