package cas

import (
	"bufio"
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"syscall"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// Each object has a record on the shelf, from which a lost index is rebuilt.
// A change goes to the index first, with a mark that stays until the record
// has it too. It is acknowledged after that.

const recordMagic = "surety record 1\n"

func recordName(root cid.Cid) string {
	short := shorten(root)
	return path.Join(recordsDir, hex.EncodeToString(short[:1]), root.String())
}

// errNoRoomForRecord is the failure of record when only new records are left to do.
var errNoRoomForRecord = errors.New("cannot write an object's record")

// indexRoot writes a root record in which nothing has changed that the shelf keeps.
func (s *Store) indexRoot(b *kv.Batch, r rootRecord) { b.Put(rootKey(r.Object.CID), codec.Encode(r)) }

// putRoot writes an object's root record, which record must then follow.
func (s *Store) putRoot(b *kv.Batch, r rootRecord) {
	s.indexRoot(b, r)
	s.markUnrecorded(b, r.Object.CID)
}

func (s *Store) markUnrecorded(b *kv.Batch, root cid.Cid) {
	s.counts.Changes++
	b.Put(unrecordedKey(root), codec.Encode(s.counts.Changes))
}

// revision is a record that is due to be written, or removed if it has no text.
type revision struct {
	root   cid.Cid
	change uint64
	text   []byte
}

// record makes the index durable, and then the records of those objects that
// have changed. Only after it may a set that they had before be swept.
func (s *Store) record(roots ...cid.Cid) error {
	locks := make([]string, len(roots))
	for i, root := range roots {
		locks[i] = unrecordedKey(root)
	}
	defer s.busy.lockAll(locks...)()
	var due []revision
	var latest uint64
	for _, root := range roots {
		change, marked, err := get[uint64](s.db, unrecordedKey(root))
		if marked {
			r := revision{root: root, change: change}
			r.text, err = s.recordText(root)
			due, latest = append(due, r), max(latest, change)
		}
		if err != nil {
			return err
		}
	}
	if len(due) == 0 {
		return nil
	}
	if err := s.db.Sync(); err != nil {
		return err
	}
	if err := s.seal.advance(latest); err != nil {
		s.log.Warn("cannot write the index's seal", "error", err)
	}
	if err := s.revise(due); err != nil {
		return err
	}
	return s.write(func(b *kv.Batch) error {
		for _, r := range due {
			change, _, err := get[uint64](s.db, unrecordedKey(r.root))
			if err != nil {
				return err
			}
			if change == r.change {
				b.Delete(unrecordedKey(r.root))
			}
		}
		return nil
	})
}

// recordText returns the record of an object as the index has it, or nil if it is gone.
func (s *Store) recordText(root cid.Cid) ([]byte, error) {
	r, ok, err := get[rootRecord](s.db, rootKey(root))
	if !ok {
		return nil, err
	}
	r.Damaged = false
	whole := sheet{Root: &r}
	if r.Pack == 0 {
		for sh, err := range s.sheetsOf(r.Set) {
			if err != nil {
				return nil, err
			}
			whole.Rows = append(whole.Rows, sh.Rows...)
		}
	}
	return append([]byte(recordMagic), whole.encode()...), nil
}

// revise writes and removes records, durably. Removals come first, since they need no room.
func (s *Store) revise(due []revision) error {
	changed := folders{}
	err := s.each(len(due), func(i int) error {
		switch r := due[i]; {
		case r.text == nil:
			return s.unshelve(recordName(r.root), changed)
		case s.remote:
			ctx, cancel := context.WithTimeout(s.life, requestTimeout)
			defer cancel()
			return s.shelf.Put(ctx, recordName(r.root), bytes.NewReader(r.text), int64(len(r.text)))
		}
		return nil
	})
	if err != nil || s.remote {
		return err
	}
	due = slices.DeleteFunc(slices.Clone(due), func(r revision) bool { return r.text == nil })
	temps := make([]string, len(due))
	for i := 0; err == nil && i < len(due); i++ {
		temps[i] = s.tempPath()
		err = os.WriteFile(temps[i], due[i].text, 0o600)
	}
	if err == nil {
		err = s.syncs.Sync(temps...)
	}
	for i, temp := range temps {
		if err == nil {
			err = s.move(temp, s.path(recordName(due[i].root)), changed)
		}
		if err != nil {
			s.removeOrWarn(temp)
		}
	}
	if err := s.syncFolders(changed); err != nil {
		return err
	}
	if err = s.space.explain(err); errors.Is(err, ErrFull) {
		return fmt.Errorf("%w: %w", errNoRoomForRecord, err)
	}
	return err
}

// readRecord returns the record under a key. One that is damaged is errTorn.
func (s *Store) readRecord(key string) (sheet, error) {
	ctx, cancel := context.WithTimeout(s.life, requestTimeout)
	defer cancel()
	body, err := s.shelf.Get(ctx, key, 0, -1)
	if err != nil {
		return sheet{}, err
	}
	defer body.Close()
	r := bufio.NewReader(body)
	magic, err := r.Peek(len(recordMagic))
	if err != nil && !atEnd(err) {
		return sheet{}, err
	}
	if string(magic) == recordMagic {
		_, _ = r.Discard(len(recordMagic)) // they are in the buffer
		for sh, err := range readSheets(r) {
			if err != nil || sh.Root != nil && recordName(sh.Root.Object.CID) == key {
				return sh, err
			}
		}
	}
	return sheet{}, errTorn
}

// renewRecord writes an object's record again if the shelf has not got it right.
func (s *Store) renewRecord(r rootRecord) error {
	id := r.Object.CID
	found, err := s.readRecord(recordName(id))
	switch {
	case err == nil && found.Root.Set == r.Set && slices.Equal(found.Root.Holds, r.Holds):
		return nil
	case err != nil && s.remote && !isLost(err):
		return err
	}
	err = s.write(func(b *kv.Batch) error {
		s.markUnrecorded(b, id)
		return nil
	})
	if err != nil {
		return err
	}
	return s.record(id)
}

// isLost reports whether err says that something on the shelf is missing or
// damaged, and not merely out of reach.
func isLost(err error) bool {
	if errors.Is(err, fault.Unavailable) {
		return errors.Is(err, syscall.EIO)
	}
	return errors.Is(err, errTorn) || errors.Is(err, fault.NotFound) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EIO)
}
