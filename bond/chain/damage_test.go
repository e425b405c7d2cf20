package chain

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// onFiles returns a harm that does fn to each file of the ledger that matches.
func onFiles(pattern string, fn func(path string, data []byte) error) func(*node) error {
	return func(n *node) error {
		n.harmed.Store(true)
		paths, err := filepath.Glob(filepath.Join(n.cfg.Dir, pattern))
		if len(paths) == 0 {
			return errors.New("no file matches " + pattern)
		}
		for _, path := range paths {
			data, _ := os.ReadFile(path) // none of a folder
			err = errors.Join(err, fn(path, data))
		}
		return err
	}
}

func remove(path string, _ []byte) error   { return os.RemoveAll(path) }
func halve(path string, data []byte) error { return os.Truncate(path, int64(len(data)/2)) }

func rot(path string, data []byte) error {
	for i := 0; i < len(data)*9/10; i += 500 {
		data[i]++
	}
	return os.WriteFile(path, data, 0o600)
}

func TestSeniorRestoresDamage(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	senior := c.nodes[0]
	member := c.admit(senior, bond.RoleMember)
	member.start()
	for i, harm := range []func(*node) error{
		onFiles("", remove),
		onFiles("copy-*/data.db", remove),
		onFiles("copy-*/data.db/CURRENT*", remove),
		onFiles("copy-*/data.db/MANIFEST*", halve),
		onFiles("copy-*/data.db/*.ldb", remove),
		onFiles("copy-*/data.db/*.ldb", halve),
		onFiles("copy-*/data.db/*.ldb", rot),
		onFiles("copy-*/data.db/*.log", halve),
		onFiles("wal/wal", halve),
		onFiles("../"+signedFile, halve),
		onFiles("../"+contactsFile, halve),
	} {
		check(t, senior.disk.db.Compact(nil, nil))
		senior.submit(commitOf(i))
		c.agree(senior, member)
		senior.stop()
		check(t, harm(senior))
		senior.start()
		senior.submit(commitOf(-1 - i))
		if !senior.has(i) || len(senior.Warnings()) > 0 {
			t.Fatalf("harm %d: the senior lost a commitment, or warns %q", i, senior.Warnings())
		}
	}
	c.agree(senior, member)
	if _, err := os.Stat(filepath.Join(senior.cfg.Dir, damagedDir)); err != nil {
		t.Errorf("nothing was set aside: %v", err)
	}
}

func TestRotFoundWhileRunning(t *testing.T) {
	t.Parallel()
	c := grown(t, 2)
	n := c.nodes[1]
	n.submit(commitOf(1))
	c.agree(c.nodes...)
	old := n.tip.Load().replica
	updates := n.Watch(t.Context())
	// The nodes of the tree are lost, which shows once one is not in a cache.
	n.harmed.Store(true)
	it, err := old.disk.state.Iterator(nil, nil)
	check(t, err)
	for ; it.Valid(); it.Next() {
		check(t, old.disk.state.(treeDB).Delete(it.Key()))
	}
	check(t, it.Close())
	c.nodes[0].submit(commitOf(3))
	for u := range updates {
		if u.Gap && u.Height > 0 {
			break
		}
	}
	n.submit(commitOf(2))
	if n.tip.Load().replica == old || !n.has(1) {
		t.Fatal("the copy was not replaced")
	}
}

func TestFounderNeverBeginsAnew(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	n := c.nodes[0]
	n.submit(commitOf(1))
	n.stop()
	check(t, onFiles("copy-*/data.db/CURRENT*", remove)(n))
	for _, text := range []string{"it is damaged", "it is missing"} {
		_, err := Open(n.cfg)
		wantKind(t, err, fault.Corrupt, text)
		wantKind(t, err, fault.Corrupt, "from a backup")
		check(t, os.RemoveAll(n.cfg.Dir))
	}
}

func TestLostRecordOfSignatures(t *testing.T) {
	t.Parallel()
	c := grown(t, 2)
	senior, junior := c.nodes[0], c.nodes[1]
	lose := func(n *node) bond.Height {
		c.agree(c.nodes...)
		n.stop()
		signed := n.signer.LastSignState.Height
		check(t, errors.Join(onFiles("../"+signedFile, remove)(n), os.RemoveAll(n.cfg.Dir)))
		n.start()
		eventually(t, "it has the ledger back", n.CaughtUp)
		return bond.Height(signed)
	}

	// A junior sits out the heights that it may have signed.
	junior.submit(commitOf(1))
	if signed := lose(junior); junior.signer.free(signed) {
		t.Fatalf("it would sign block %d", signed+1)
	}
	for i := 2; !junior.signer.free(junior.Head().Height); i++ {
		junior.submit(commitOf(i))
	}

	// A senior cannot, and names the way on.
	halted := lose(senior)
	senior.stop()
	senior.start()
	wantKind(t, senior.Submit(within(t, brief), senior.account, commitOf(-1)), fault.Unavailable, "")
	if senior.Head().Height != halted || !warns(senior, signedFile) || !warns(senior, "channel recover") {
		t.Fatalf("it went from block %d to %d, and warns %q", halted, senior.Head().Height, senior.Warnings())
	}
	_, err := senior.Recover(within(t, patience), senior.account, nil, true)
	check(t, err)
	senior.submit(commitOf(-2))
}

// A validator that stops in the middle of a round gets its votes back from the log.
func TestRecordIsRecalledFromTheLog(t *testing.T) {
	t.Parallel()
	c := grown(t, 4)
	n := c.nodes[0]
	n.submit(commitOf(1))
	c.agree(c.nodes...)
	for _, other := range c.nodes[2:] {
		other.stop()
	}
	wantKind(t, n.Submit(within(t, brief), n.account, commitOf(2)), fault.Unavailable, "")
	eventually(t, "it votes", func() bool { return !n.signer.free(n.Head().Height - 1) })
	n.stop()
	want := n.signer.LastSignState
	check(t, onFiles("../"+signedFile, remove)(n))
	n.open()
	if got := n.signer.LastSignState; got.Height != want.Height || got.Step != want.Step || !slices.Equal(got.SignBytes, want.SignBytes) {
		t.Fatalf("recalled %+v, want %+v", got, want)
	}
}
