package chain

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/syndtr/goleveldb/leveldb"
	leveldberrors "github.com/syndtr/goleveldb/leveldb/errors"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// damagedDir has the last copy that was set aside.
	damagedDir = "damaged"
	// damageMark is a file in a copy that was found damaged while it was open.
	damageMark = "found-damaged"
	// A state of up to smallState records is read whole at each start.
	smallState = 5000
)

// errDamaged marks a failure that a new copy of the ledger would mend.
var errDamaged = errors.New("the ledger is damaged")

// blamesFiles reports whether a failure to load a copy comes from what its
// files hold, and not from the machine or the program's version.
func blamesFiles(err error) bool {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errors.Is(errno, fs.ErrNotExist) || errno == syscall.ENOTDIR
	}
	// CometBFT and iavl reduce errors to text.
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EMFILE, syscall.EACCES, syscall.EROFS} {
		if strings.Contains(err.Error(), errno.Error()) {
			return false
		}
	}
	return fault.Of(err) != fault.Invalid
}

func isDamage(err error) bool {
	_, rotten := errors.AsType[*leveldberrors.ErrCorrupted](err)
	return rotten || errors.Is(err, errDamaged)
}

func tableFiles(dir string) []string {
	entries, _ := os.ReadDir(filepath.Join(dir, "data.db")) // LevelDB tells why not
	var names []string
	for _, e := range entries {
		if strings.HasSuffix(e.Name(), ".ldb") {
			names = append(names, e.Name())
		}
	}
	return names
}

// checkTables finds a truncated table, which LevelDB notices only when it reads
// it. It also reports whether LevelDB disowned any of the tables that were
// there, as it does after a crash, and if its manifest is cut short.
func checkTables(r *replica, found []string) (disowned bool, _ error) {
	for line := range strings.Lines(r.disk.db.Stats()["leveldb.sstables"]) {
		var number, size int64
		if _, err := fmt.Sscanf(line, "%d:%d[", &number, &size); err != nil {
			continue // the heading of a level
		}
		name := fmt.Sprintf("%06d.ldb", number)
		found = slices.DeleteFunc(found, func(f string) bool { return f == name })
		// A compaction may have deleted it by now.
		if info, err := os.Stat(filepath.Join(r.dir, "data.db", name)); err == nil && info.Size() != size {
			return false, fault.Corrupt.Errorf("its table %s has %d bytes, not %d", name, info.Size(), size)
		}
	}
	return len(found) > 0, nil
}

// unreadable marks a failed read of the tree as damage, if the files are to blame.
func unreadable(err error) error {
	if err == nil || !blamesFiles(err) || strings.Contains(err.Error(), leveldb.ErrClosed.Error()) {
		return err
	}
	return fmt.Errorf("%w: %w", errDamaged, err)
}

// checked has the copy replaced if a reader finds it damaged.
func (s *snapshot) checked(err error) error {
	if err != nil && s.expired.Load() {
		return errExpiredView
	}
	if err = unreadable(err); errors.Is(err, errDamaged) && s.replica != nil {
		s.replica.fail(err)
	}
	return err
}

// restorable fails if no other node is known to have the ledger.
func (c *Chain) restorable(cause error) error {
	if c.era.Load().Founder.Node != c.node || c.cfg.Trust.Height > 0 || c.contacts.others(c.node) {
		return nil
	}
	return fault.Corrupt.Errorf("%w\nthis node knows no other member to restore the ledger from: put %q back from a backup\n"+
		"if the channel has other members, make a new home with `surety init --restore` and use `surety channel recover --from`\n"+
		"failing both, move %q out of the home and create a new channel; the stored files stay",
		cause, c.cfg.Dir, c.cfg.KeepDir)
}

func (c *Chain) setAside(dir string) error {
	aside := filepath.Join(c.cfg.Dir, damagedDir)
	if err := errors.Join(os.RemoveAll(aside), os.Rename(dir, aside)); err != nil {
		return err
	}
	return durable.SyncDir(c.cfg.Dir)
}

func (c *Chain) noteDamage(cause error) {
	c.cfg.Log.Warn("the ledger is damaged: it is set aside, and will be copied from another member",
		"folder", filepath.Join(c.cfg.Dir, damagedDir), "err", cause)
}

// abandon gives up a copy that turned out damaged. Consensus must be at rest.
func (c *Chain) abandon(cause error) error {
	if c.replica == nil {
		return nil
	}
	if err := c.restorable(cause); err != nil {
		return err
	}
	if err := durable.WriteFile(filepath.Join(c.dir, damageMark), []byte(cause.Error()), 0o600); err != nil {
		return errors.Join(cause, err)
	}
	c.noteDamage(cause)
	c.switchTo(c.blank)
	return nil
}
