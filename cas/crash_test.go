package cas

import (
	"bufio"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
)

const crashDirVariable = "CAS_TEST_CRASH_DIR"

// workUntilKilled cycles through the store's operations, and says what it has
// been promised and what it is about to give up.
func workUntilKilled(t *testing.T, dir string) {
	s, origin := openAt(t, filepath.Join(dir, "home")), openAt(t, filepath.Join(dir, "origin"))
	for round := 0; ; round++ {
		for held, err := range origin.List() {
			check(err)
			o := held.Object
			if round%2 == 0 {
				must(s.Fetch(t.Context(), spyOn(origin, o), o.CID, unlimited(mine)))
			} else {
				putPath(t, s, held.Linked, mine)
			}
			fmt.Println("held", o.CID)
			must(s.Path(t.Context(), placeOf(s, o)))
			check(s.Export(t.Context(), placeOf(s, o), filepath.Join(dir, "out", o.CID.String()), ExportOptions{Overwrite: true}))
			if round%3 != 1 {
				fmt.Println("releasing", o.CID)
				check(s.Release(o.CID, mine))
			}
		}
	}
}

func TestKilledAtAnyMoment(t *testing.T) {
	if dir := os.Getenv(crashDirVariable); dir != "" {
		workUntilKilled(t, dir)
	}
	dir := writeTree(t, tree{"out": aFolder})
	origin := openAt(t, filepath.Join(dir, "origin"))
	putPath(t, origin, writeTree(t, variedTree()), shared)
	putPath(t, origin, writeFile(t, random(2, 2*mib+5)), shared)
	check(origin.Close())

	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 12 {
		held := runAndKill(t, dir, 1+round%6, time.Duration(rng.IntN(40_000))*time.Microsecond)
		s := openAt(t, filepath.Join(dir, "home"))
		if round%3 == 0 { // the records must agree with the index
			want := listing(s)
			s = loseIndex(t, s)
			wantListing(t, s, want)
		}
		for id := range held {
			must(s.Stat(cid.MustParse(id)))
		}
		check(filepath.WalkDir(s.path(sha1Dir), func(path string, d fs.DirEntry, err error) error {
			if err == nil && !d.IsDir() {
				equal(t, "a file under a final name", sha1Of(must(os.ReadFile(path))).String(), d.Name())
			}
			return err
		}))
		for _, e := range must(os.ReadDir(filepath.Join(dir, "out"))) {
			equal(t, "left by an export: "+strconv.Quote(e.Name()), strings.HasPrefix(e.Name(), exportPrefix), false)
		}
		for h, err := range s.List() {
			check(err)
			check(s.Check(t.Context(), h.CID, nil))
			if round%2 == 1 {
				check(s.Release(h.CID, mine))
			}
		}
		if round%2 == 1 {
			must(s.Collect(t.Context()))
			wantEmpty(t, s)
		}
		check(s.Close())
	}
}

// runAndKill kills the worker some time after a line, and returns what it held.
func runAndKill(t *testing.T, dir string, lines int, delay time.Duration) map[string]bool {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env, cmd.Stderr = append(os.Environ(), crashDirVariable+"="+dir), os.Stderr
	out := bufio.NewScanner(must(cmd.StdoutPipe()))
	check(cmd.Start())
	held := map[string]bool{}
	for out.Scan() {
		if verb, id, _ := strings.Cut(out.Text(), " "); verb == "held" {
			held[id] = true
		} else {
			delete(held, id)
		}
		if lines--; lines == 0 {
			time.AfterFunc(delay, func() { _ = cmd.Process.Kill() })
		}
	}
	if err := cmd.Wait(); cmd.ProcessState.Exited() {
		t.Fatalf("the worker ended by itself: %v", err)
	}
	return held
}
