package cas

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const (
	sealFile   = "index.seal"
	sealFormat = "%016x %08x\n"
	// An index under verifyBelow bytes is read through when it is opened after a crash.
	verifyBelow = 16 << 20
)

// seal lies beside the index and tells whether that can be trusted. An index
// that opens as it was some time ago would bring removed objects back, and sweep
// away those that it has as unfinished.
//
// The seal is never synced. It only follows what the index has synced, so a
// power cut can leave it behind, and never ahead.
type seal struct {
	mu      sync.Mutex
	path    string
	changes uint64 // how many changes of objects the index must have
	closed  uint32 // a digest of the stamps of its files, while it is closed
}

// read takes a seal that is missing or damaged for one that demands nothing.
func (sl *seal) read(path string) {
	sl.path = path
	text, _ := os.ReadFile(path)
	if _, err := fmt.Sscanf(string(text), sealFormat, &sl.changes, &sl.closed); err != nil {
		sl.changes, sl.closed = 0, 0
	}
}

func (sl *seal) advance(changes uint64) error { return sl.write(changes, 0) }

// write goes in place, which works on a full disk.
func (sl *seal) write(changes uint64, closed uint32) error {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	sl.changes, sl.closed = max(sl.changes, changes), closed
	f, err := os.OpenFile(sl.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(f, sealFormat, sl.changes, sl.closed)
	return errors.Join(err, f.Close())
}

// stampsOf returns a digest, never zero, that changes when any of the files is touched.
func stampsOf(files []os.DirEntry) uint32 {
	var all []byte
	for _, f := range files {
		if info, err := f.Info(); err == nil {
			all = append(append(all, f.Name()...), codec.Encode(disk.StampOf(info))...)
		}
	}
	return checksum(all) | 1
}

// openIndex opens the index, or sets a damaged one aside and starts another.
// It reports whether the index is whole, as against new or partly rebuilt.
func (s *Store) openIndex(lazy bool) (whole bool, err error) {
	s.seal.read(s.path(sealFile))
	whole, err = s.tryIndex(lazy)
	if fault.Of(err) == fault.Corrupt {
		aside := s.path(indexDir + ".damaged-" + time.Now().UTC().Format("20060102-150405.000"))
		s.log.Warn("the index is damaged, and is set aside: remove it once the store is in order", "folder", aside, "cause", err)
		if err := os.Rename(s.path(indexDir), aside); err != nil {
			return false, err
		}
		whole, err = s.tryIndex(false)
	}
	return whole, err
}

func (s *Store) tryIndex(lazy bool) (whole bool, err error) {
	dir := s.path(indexDir)
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return false, err
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return false, err
	}
	sealed := s.seal.closed == stampsOf(files)
	suspect := !sealed && (s.seal.closed != 0 || disk.Usage(dir) < verifyBelow)
	db, err := kv.Open(dir, lazy && sealed, s.log)
	if err != nil {
		return false, err
	}
	if s.db = db; suspect {
		err = s.db.Verify(func() error { return nil })
	}
	if err == nil {
		whole, err = s.load(len(files) == 0)
	}
	if err != nil {
		return false, errors.Join(err, s.db.Close())
	}
	_ = s.seal.advance(0) // if it still says closed, the next start only reads more
	return whole, nil
}

func (s *Store) load(isNew bool) (whole bool, err error) {
	version, whole, err := s.db.Get(versionKey)
	if err != nil {
		return false, err
	}
	if whole && string(version) != formatVersion {
		return false, fault.Invalid.Errorf("it has format %q and this program reads %q: upgrade Surety", version, formatVersion)
	}
	if s.counts, _, err = get[counts](s.db, countsKey); err != nil {
		return false, err
	}
	if s.space.setStored(s.counts.Used); s.counts.Changes >= s.seal.changes {
		return whole, nil
	}
	if !isNew {
		return false, fault.Corrupt.Errorf("it lacks its last %d changes", s.seal.changes-s.counts.Changes)
	}
	return false, s.update(func(*kv.Batch) error {
		s.counts.Changes = s.seal.changes
		return nil
	})
}

// closeIndex closes the index and seals its files.
func (s *Store) closeIndex() error {
	if err := s.db.Close(); err != nil {
		return err
	}
	if files, err := os.ReadDir(s.path(indexDir)); err == nil {
		_ = s.seal.write(0, stampsOf(files)) // without it, the next start only reads more
	}
	return nil
}
