package chain

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	dbm "github.com/cometbft/cometbft-db"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// A copy of the ledger is built in incomingDir, and takes effect when it
	// is renamed to copyPrefix and the next number.
	incomingDir = "incoming"
	copyPrefix  = "copy-"
	// eraKey is where a copy's database has the recovery that began its era.
	eraKey = "era"
)

// replica is one copy of the ledger on disk. A snapshot makes a new one, and
// the old stays open for as long as a View reads it.
type replica struct {
	dir     string
	era     *era
	disk    *disk
	state   *state
	fail    func(error) // for a reader that finds it damaged
	retired atomic.Bool
}

// copies returns the numbers of the copies in the ledger's folder, ascending.
func (c *Chain) copies() (numbers []int, _ error) {
	entries, err := os.ReadDir(c.cfg.Dir)
	for _, e := range entries {
		if rest, ok := strings.CutPrefix(e.Name(), copyPrefix); ok {
			if n, err := strconv.Atoi(rest); err == nil {
				numbers = append(numbers, n)
			}
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

func (c *Chain) copyDir(number int) string {
	return filepath.Join(c.cfg.Dir, copyPrefix+strconv.Itoa(number))
}

// newestCopy deletes what a crash left behind, and returns the folder of the
// copy in force, or "".
func (c *Chain) newestCopy() (string, error) {
	numbers, err := c.copies()
	if err != nil {
		return "", err
	}
	err = os.RemoveAll(filepath.Join(c.cfg.Dir, incomingDir))
	if len(numbers) == 0 {
		return "", err
	}
	for _, n := range numbers[:len(numbers)-1] {
		err = errors.Join(err, os.RemoveAll(c.copyDir(n)))
	}
	return c.copyDir(numbers[len(numbers)-1]), err
}

// openReplica returns the last committed state of the copy in dir.
func (c *Chain) openReplica(dir string) (tip *snapshot, _ error) {
	r := &replica{dir: dir}
	err := guard(func() (err error) {
		tip, err = c.loadReplica(r)
		return err
	})
	if err != nil && r.disk != nil {
		_ = r.disk.close() // the first error tells more
	}
	return tip, err
}

func (c *Chain) loadReplica(r *replica) (_ *snapshot, err error) {
	if why, err := os.ReadFile(filepath.Join(r.dir, damageMark)); err == nil {
		return nil, fault.Corrupt.Errorf("%s", why)
	}
	tables := tableFiles(r.dir)
	r.fail = func(err error) {
		if !r.retired.Load() {
			c.fail(err)
		}
	}
	if r.disk, err = openDisk(r.dir, c.id, c.cfg.Offline, r.fail); fault.Of(err) == fault.Corrupt && r.disk == nil {
		// The format file tells nothing that the checks below do not.
		if err = os.Remove(filepath.Join(r.dir, formatFile)); err == nil {
			r.disk, err = openDisk(r.dir, c.id, c.cfg.Offline, r.fail)
		}
	}
	if err != nil {
		return nil, err
	}
	disowned, err := checkTables(r, tables)
	if err != nil {
		return nil, err
	}
	recovery, err := r.disk.db.Get([]byte(eraKey))
	if err != nil {
		return nil, err
	}
	if r.era, err = readEra(c.cfg.Genesis, recovery); err != nil {
		return nil, err
	}
	if r.state, err = openState(r.disk.state); err != nil {
		return nil, err
	}
	if r.state.tree.Version() == 0 {
		return nil, fault.Corrupt.Errorf("its database is empty")
	}
	head := Head{Time: c.cfg.Genesis.Time}
	if height := r.state.height(); height > 0 {
		if head, err = r.disk.head(height); err != nil {
			return nil, err
		}
	}
	tip, err := r.state.snapshot(head, r)
	if err != nil {
		return nil, err
	}
	if channel, err := bond.NewView(tip).Channel(); err != nil || channel.ID != c.id {
		return nil, errors.Join(err, fault.Corrupt.Errorf("its state is not that of this channel"))
	}
	if disowned || tip.tree.Size() <= smallState {
		if err := scan(tip.tree, nil, nil, func(_, _ []byte) bool { return true }); err != nil {
			return nil, err
		}
	}
	return tip, nil
}

// build has fill make a copy in the incoming folder, and leaves nothing if it
// fails. The caller holds c.building until it has called install.
func (c *Chain) build(e *era, fill func(*disk) error) (err error) {
	dir := filepath.Join(c.cfg.Dir, incomingDir)
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	var readErr error
	d, err := openDisk(dir, c.id, false, func(err error) { readErr = err })
	if err == nil {
		d.db.dispensable = true
		err = guard(func() error { return fill(d) })
	}
	if err == nil {
		err = errors.Join(readErr, d.db.SetSync([]byte(eraKey), append([]byte{}, e.recovery...)))
	}
	if d != nil {
		err = errors.Join(err, d.close())
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	return nil
}

// install puts the copy that build made in force. Consensus must be at rest.
func (c *Chain) install() error {
	numbers, err := c.copies()
	if err != nil {
		return err
	}
	dir := c.copyDir(slices.Max(append(numbers, 0)) + 1)
	if err := os.Rename(filepath.Join(c.cfg.Dir, incomingDir), dir); err != nil {
		return err
	}
	if err := durable.SyncDir(c.cfg.Dir); err != nil {
		return err
	}
	tip, err := c.openReplica(dir)
	if err != nil {
		return err
	}
	c.switchTo(tip)
	return c.contacts.reset(bond.NewView(tip))
}

// switchTo shows a state that does not follow from the last one.
func (c *Chain) switchTo(tip *snapshot) {
	old := c.replica
	c.replica = tip.replica
	c.publish(tip)
	c.watchers.send(Update{Height: tip.head.Height, Gap: true})
	if old != nil {
		old.retired.Store(true)
		c.retiring.Lock()
		defer c.retiring.Unlock()
		c.retirees = append(c.retirees, old)
	}
}

// dropRetired deletes the old copies that no View reads, or all of them.
func (c *Chain) dropRetired(all bool) (err error) {
	c.retiring.Lock()
	defer c.retiring.Unlock()
	c.retirees = slices.DeleteFunc(c.retirees, func(r *replica) bool {
		if r.state.release(0); len(r.state.held) > 0 && !all {
			return false
		}
		_ = r.disk.close() // nothing in it is needed
		if _, unmarked := os.Stat(filepath.Join(r.dir, damageMark)); unmarked == nil {
			err = errors.Join(err, c.setAside(r.dir))
		} else {
			err = errors.Join(err, os.RemoveAll(r.dir))
		}
		return true
	})
	return err
}

// blankState returns the state before the first block, in memory. It stands
// in for a copy until the node has one.
func blankState(g bond.Genesis) (*snapshot, error) {
	s, err := foundState(treeDB{dbm.NewMemDB()}, g)
	if err != nil {
		return nil, err
	}
	return s.snapshot(Head{Time: g.Time}, nil)
}

// found makes the first copy of a new channel's ledger.
func (c *Chain) found() error {
	err := c.build(c.era.Load(), func(d *disk) error {
		_, err := foundState(d.state, c.cfg.Genesis)
		return err
	})
	if err == nil {
		err = c.signer.resumeAfter(0)
	}
	if err != nil {
		return fmt.Errorf("begin the ledger: %w", err)
	}
	return c.install()
}

// restoring reports whether the node lacks a copy of the era that it follows.
func (c *Chain) restoring() bool { return !c.tip.Load().in(c.era.Load()) }

func (s *snapshot) in(e *era) bool {
	return s.replica != nil && bytes.Equal(s.replica.era.recovery, e.recovery)
}
