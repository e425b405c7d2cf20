package cas

import (
	"bytes"
	"crypto/sha1"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

const mib = 1 << 20

var (
	mine   = Hold{Channel: "lab", Reason: Own}
	theirs = Hold{Channel: "other", Reason: Own}
	shared = Hold{Channel: "lab", Reason: Shared}
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func failure[T any](_ T, err error) error { return err }

func wantKind(t testing.TB, err error, kind fault.Kind, mentions ...string) {
	t.Helper()
	if fault.Of(err) != kind {
		t.Fatalf("got the error %v (%v), want %v", err, fault.Of(err), kind)
	}
	for _, text := range mentions {
		if !strings.Contains(err.Error(), text) {
			t.Fatalf("the error %q does not mention %q", err, text)
		}
	}
}

func newStore(t testing.TB) *Store { return openAt(t, t.TempDir()) }

func openAt(t testing.TB, home string) *Store { return openWith(t, home, Options{}) }

func openWith(t testing.TB, home string, o Options) *Store {
	s := must(Open(home, o))
	t.Cleanup(func() { check(s.Close()) })
	return s
}

func reopen(t testing.TB, s *Store) *Store {
	check(s.Close())
	return openAt(t, s.home)
}

// pattern is an endless stream whose byte i is i mod 251.
type pattern struct {
	table []byte
	at    int
}

func patterned(size int64) io.Reader {
	p := &pattern{table: make([]byte, 251*1024)}
	for i := range p.table {
		p.table[i] = byte(i % 251)
	}
	return io.LimitReader(p, size)
}

func (p *pattern) Read(b []byte) (int, error) {
	n := copy(b, p.table[p.at:])
	p.at = (p.at + n) % 251
	return n, nil
}

func random(seed byte, size int) []byte {
	data := make([]byte, size)
	must(rand.NewChaCha8([32]byte{seed}).Read(data))
	return data
}

func sha1Of(data []byte) SHA1 { return sha1.Sum(data) }

func writeFile(t testing.TB, data []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	check(os.WriteFile(path, data, 0o600))
	return path
}

// tree maps paths to a file's bytes, to "-> target" or to aFolder.
type tree map[string]string

const aFolder = "(folder)"

func writeTree(t testing.TB, entries tree) string {
	root := t.TempDir()
	for name, content := range entries {
		path := filepath.Join(root, name)
		check(os.MkdirAll(filepath.Dir(path), 0o700))
		if target, ok := strings.CutPrefix(content, "-> "); ok {
			check(os.Symlink(target, path))
		} else if content == aFolder {
			check(os.MkdirAll(path, 0o700))
		} else {
			check(os.WriteFile(path, []byte(content), 0o600))
		}
	}
	return root
}

// readTree is the reverse of writeTree. It lists a folder only if it is empty.
func readTree(root string) tree {
	found := tree{}
	check(filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		switch name := must(filepath.Rel(root, path)); {
		case err != nil || name == ".":
		case d.Type()&fs.ModeSymlink != 0:
			found[name] = "-> " + must(os.Readlink(path))
		case !d.IsDir():
			found[name] = string(must(os.ReadFile(path)))
		case len(must(os.ReadDir(path))) == 0:
			found[name] = aFolder
		}
		return err
	}))
	return found
}

func wantTree(t testing.TB, root string, want tree) {
	t.Helper()
	if got := readTree(root); !maps.Equal(got, want) {
		t.Fatalf("%s differs: it has %q, want %q", root, slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}

func wantFile(t testing.TB, path string, want []byte) {
	t.Helper()
	if got := must(os.ReadFile(path)); !bytes.Equal(got, want) {
		t.Fatalf("%s differs: it has %d bytes, want %d", path, len(got), len(want))
	}
}

func variedTree() tree {
	return tree{
		"small": "alpha", "again": "alpha", "empty": "", "hollow": aFolder, "a/b/hollow": aFolder,
		"a/medium": string(random(1, 100_000)), "a/large": string(random(2, 2*mib+5)), "b/large": string(random(2, 2*mib+5)),
		"tail":     string(random(2, 2*mib+5)[2*mib:]), // also the last leaf of the large file
		"dangling": "-> ../nowhere", "loop": "-> loop", "a/up": "-> ..",
		"\xff\xfe \n\\?": "bytes", "名前": "script",
	}
}

func putBytes(t testing.TB, s *Store, data []byte, h Hold) Object {
	return must(s.PutStream(t.Context(), bytes.NewReader(data), PutOptions{Hold: h}))
}

func putPath(t testing.TB, s *Store, path string, h Hold) Object {
	return must(s.Put(t.Context(), path, PutOptions{Hold: h}))
}

func placeOf(s *Store, o Object, path ...string) Place {
	return must(s.Locate(Name{CID: o.CID, Path: path}, AnyChannel))
}

func exported(t testing.TB, s *Store, p Place) string {
	dest := filepath.Join(t.TempDir(), "out")
	check(s.Export(t.Context(), p, dest, ExportOptions{}))
	return dest
}

func unlimited(h Hold) FetchOptions { return FetchOptions{Hold: h, MaxSize: -1, MaxDAGSize: -1} }

// flip inverts one byte of a file and hides that from its time of modification.
func flip(path string, offset int64) {
	info := must(os.Stat(path))
	check(os.Chmod(path, 0o600))
	f := must(os.OpenFile(path, os.O_RDWR, 0))
	b := make([]byte, 1)
	must(f.ReadAt(b, offset))
	must(f.WriteAt([]byte{^b[0]}, offset))
	check(f.Close())
	check(os.Chtimes(path, info.ModTime(), info.ModTime()))
}

// wantEmpty asserts that no record and no file is left.
func wantEmpty(t testing.TB, s *Store) {
	t.Helper()
	for pair, err := range s.db.Scan("/") {
		if check(err); "/"+pair.Key != versionKey && "/"+pair.Key != countsKey && "/"+pair.Key != scrubKey {
			t.Fatalf("the index still has %q", pair.Key)
		}
	}
	for _, dir := range storeDirs()[1:] {
		wantTree(t, s.path(dir), nil)
	}
	equal(t, "bytes in use", s.Used(), 0)
}

// spy is a Source that counts requests, and fails those after the first limit.
type spy struct {
	Source
	limit int // 0 for none

	mu    sync.Mutex
	asked map[cid.Cid]int
	total int
}

func spyOn(s *Store, o Object) *spy { return &spy{Source: must(s.Reader(o.CID, AnyChannel))} }

func (s *spy) Ask(w Want) <-chan Answer {
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.Size < 1 || w.Size > MaxBlockSize {
		panic("the size of a Want is out of range")
	}
	if s.asked == nil {
		s.asked = map[cid.Cid]int{}
	}
	s.asked[w.CID]++
	if s.total++; s.limit > 0 && s.total > s.limit {
		return answered(Block{}, fault.Unavailable.Errorf("the peer is gone"))
	}
	return s.Source.Ask(w)
}

func answered(b Block, err error) <-chan Answer {
	answer := make(chan Answer, 1)
	answer <- Answer{b, err}
	return answer
}
