package cas

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

func wantDamaged(t testing.TB, s *Store, want ...Object) {
	t.Helper()
	var listed []cid.Cid
	for id, err := range s.Damaged() {
		check(err)
		listed = append(listed, id)
	}
	equal(t, "damaged objects", len(listed), len(want))
	for held, err := range s.List() {
		check(err)
		equal(t, "marked", held.Damaged, slices.Contains(want, held.Object))
		equal(t, "listed", slices.Contains(listed, held.CID), held.Damaged)
	}
}

func onDisk(path string) bool { return failure(os.Lstat(path)) == nil }

func finalPath(s *Store, data []byte) string {
	return s.path(copyRecord{SHA1: sha1Of(data)}.key(cid.Undef))
}

func TestRotIsQuarantinedServedAndMended(t *testing.T) {
	data := random(1, 3*mib)
	origin := newStore(t)
	putBytes(t, origin, data, mine)
	for name, notice := range map[string]func(*Store, Object) error{
		"check": func(s *Store, o Object) error { return s.Check(t.Context(), o.CID, nil) },
		"path":  func(s *Store, o Object) error { return failure(s.Path(t.Context(), placeOf(s, o))) },
		"block": func(s *Store, o Object) error {
			r := must(s.Reader(o.CID, "lab"))
			return failure(r.Block(must(must(r.Block(o.CID)).Links())[1].CID))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStore(t)
			file, folder := putBytes(t, s, data, mine), putPath(t, s, writeTree(t, tree{"f": string(data)}), theirs)
			putBytes(t, s, []byte("sound"), mine)
			laidOut, news := must(s.Path(t.Context(), placeOf(s, folder))), s.WatchDamage(t.Context())
			flip(finalPath(s, data), mib+9)
			wantKind(t, notice(s, file), fault.Corrupt)
			equal(t, "signals", len(news), 1)
			equal(t, "a name with wrong bytes", onDisk(finalPath(s, data)) || onDisk(laidOut), false)
			s = reopen(t, s)
			wantDamaged(t, s, file, folder)
			wantKind(t, s.Present(folder.CID), fault.Corrupt)

			wantKind(t, failure(s.Fetch(t.Context(), blocks{}, file.CID, unlimited(mine))), fault.NotFound)
			equal(t, "kept after a failed mending", len(readTree(s.path(quarantineDir))), 1)
			src := spyOn(origin, file)
			must(s.Fetch(t.Context(), src, file.CID, unlimited(mine)))
			equal(t, "requests", src.total, 1)
			wantDamaged(t, s)
			wantFile(t, finalPath(s, data), data)
			wantTree(t, s.path(quarantineDir), nil)
		})
	}
}

func TestWholeFileLeavesQuarantine(t *testing.T) {
	s, data := newStore(t), random(1, 100_000)
	o := putPath(t, s, writeTree(t, tree{"a": string(data), "b": string(data[1:]), "c": string(data[2:])}), mine)
	flip(finalPath(s, data), 0)
	check(os.Remove(finalPath(s, data[2:])))
	wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Corrupt, `"a"`)
	flip(s.path(quarantineDir, sha1Of(data).String()), 0)
	wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Corrupt, `"c"`)
	wantFile(t, finalPath(s, data), data)
	wantDamaged(t, s, o)

	check(os.MkdirAll(filepath.Dir(finalPath(s, data[2:])), 0o700))
	check(os.WriteFile(finalPath(s, data[2:]), data[2:], 0o400))
	check(s.Check(t.Context(), o.CID, nil))
	wantDamaged(t, s)

	flip(finalPath(s, data), 0)
	wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Corrupt)
	check(s.Release(o.CID, mine))
	wantEmpty(t, s)
}

func TestOneFailedReadIsNoDamage(t *testing.T) {
	s, data := newStore(t), []byte("sound")
	o := putBytes(t, s, data, mine)
	v := s.viewOf(must(s.root(o.CID, AnyChannel)))
	for _, causes := range [][]error{{syscall.EIO, nil}, {syscall.EIO, syscall.EMFILE}, {syscall.EMFILE}} {
		err := v.reading(o.CID, func() error {
			next := causes[0]
			if causes = causes[1:]; next == nil {
				return nil
			}
			return v.unreadable("file", next)
		})
		equal(t, "taken for damage", fault.Of(err) == fault.Corrupt, false)
		wantDamaged(t, s)
		wantFile(t, finalPath(s, data), data)
	}
}

func TestQuarantineSparesTheUsersFiles(t *testing.T) {
	s, data := newStore(t), random(1, 1000)
	adopted, sharedPath := candidate(t, data), writeFile(t, data[1:])
	o, share := must(s.Adopt(t.Context(), []Candidate{adopted}, nil))[0].Root, putPath(t, s, sharedPath, shared)
	flip(finalPath(s, data), 0)
	flip(sharedPath, 0)
	edited, editedShare := must(os.ReadFile(adopted.Path)), must(os.ReadFile(sharedPath))
	wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Corrupt)
	wantKind(t, s.Check(t.Context(), share.CID, nil), fault.Corrupt)
	wantDamaged(t, s, o)
	putBytes(t, s, data, mine)
	wantDamaged(t, s)
	wantFile(t, adopted.Path, edited)
	wantFile(t, sharedPath, editedShare)
}

// scrubFor runs the scrub for some virtual time.
func scrubFor(t *testing.T, s *Store, rate int64, d time.Duration) {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	defer cancel()
	check(s.Scrub(ctx, rate))
}

func TestScrub(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const rate = 100_000 // each file takes 10⅓ s, with its opening
		s, contents := newStore(t), map[Object][]byte{}
		for i := range 4 {
			data := random(byte(i), 1_033_000-objectCost)
			contents[putBytes(t, s, data, mine)] = data
		}
		var order []Object
		for held, err := range s.List() {
			check(err)
			order = append(order, held.Object)
		}
		path := func(i int) string { return finalPath(s, contents[order[i]]) }

		scrubFor(t, s, rate, 25*time.Second)
		flip(path(0), 5)
		flip(path(3), 5)
		check(os.Remove(s.path(recordName(order[2].CID))))
		s = reopen(t, s)
		scrubFor(t, s, rate, 5*time.Second)
		wantDamaged(t, s)
		scrubFor(t, s, rate, 20*time.Second)
		wantDamaged(t, s, order[3])
		equal(t, "the lost record is back", onDisk(s.path(recordName(order[2].CID))), true)

		// The pass took 34 s, so the rest takes eleven minutes.
		s = reopen(t, s)
		scrubFor(t, s, rate, 10*time.Minute)
		wantDamaged(t, s, order[3])
		scrubFor(t, s, rate, 2*time.Minute)
		wantDamaged(t, s, order[0], order[3])

		check(os.Chmod(path(1), 0o600))
		check(os.Truncate(path(1), 9))
		flip(path(2), 5)
		scrubFor(t, s, 0, time.Hour)
		wantDamaged(t, s, order[0], order[1], order[3])
	})
}
