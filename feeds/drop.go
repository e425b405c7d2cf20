package feeds

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/durable"
)

// Dropped is the end of a log that was on the losing branch of a fork.
type Dropped struct {
	Ref         Ref
	From, Count uint64
	Path        string // of a file with its messages, one a line
}

func (s *Store) droppedDir(id ID) string { return filepath.Join(s.db.dir+"-dropped", id.String()) }

// droppedFiles returns the files of what was dropped from a log.
func (s *Store) droppedFiles(ref Ref) (paths []string) {
	files, _ := os.ReadDir(s.droppedDir(ref.Feed)) // most feeds have none
	for _, f := range files {
		if strings.HasPrefix(f.Name(), ref.Subfeed.String()) {
			paths = append(paths, filepath.Join(s.droppedDir(ref.Feed), f.Name()))
		}
	}
	return paths
}

// cut saves a log's messages from first on to a file, and then drops them. It
// drops none if first is not in the log, or, unless the user asked, if any is
// unknown to sc or known to another channel.
func (s *Store) cut(sc scope, ref Ref, first Entry, asked bool) (d Dropped, _ error) {
	st := s.lock(ref)
	defer st.Unlock()
	prefix, beyondFirst := tableHeads.key(ref.Feed[:]), map[scope]head{}
	err := scan(s.db, prefix, beyond(prefix), func(key []byte, h head) bool {
		key = key[len(prefix):]
		if seer := scope(key); seer != foreign && Subfeed(key[len(seer):]) == ref.Subfeed && h.Length > first.Position {
			beyondFirst[seer] = h
		}
		return true
	})
	end := beyondFirst[local]
	if err != nil || end.Length == 0 || !asked && (len(beyondFirst) > 2 || beyondFirst[sc] != end) {
		return d, err
	}
	if ours, err := s.entry(local, ref, first.Position); err != nil || ours.hash(ref) != first.hash(ref) {
		return d, err
	}
	path := filepath.Join(s.droppedDir(ref.Feed), fmt.Sprintf("%s-%d-%.4x.jsonl", ref.Subfeed, first.Position, end.Hash))
	if err := s.saveMessages(path, ref, first.Position, end.Length); err != nil {
		return d, fmt.Errorf("save the entries before they are dropped: %w", err)
	}
	defer st.notify()
	err = s.db.write(func(b batch) {
		b.drop(local.entryKey(ref, first.Position), local.entryKey(ref, maxPosition))
		for seer := range beyondFirst {
			if key := seer.key(tableHeads, ref); first.Position == 0 {
				b.drop(key, beyond(key))
			} else {
				b.set(key, codec.Encode(head{first.Position, first.Previous}))
			}
		}
	})
	if err != nil {
		return d, err
	}
	return Dropped{ref, first.Position, end.Length - first.Position, path}, nil
}

func (s *Store) saveMessages(path string, ref Ref, from, upTo uint64) (err error) {
	if err := durable.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer func() {
		if err = errors.Join(err, file.Close()); err != nil {
			_ = os.Remove(path) // the entries are still in the log
		}
	}()
	out := bufio.NewWriter(file)
	for from < upTo {
		run, err := s.entries(local, ref, from, upTo, batchBytes)
		if err != nil {
			return err
		}
		for _, e := range run { // Flush has the writes' error
			_, _ = out.Write(e.Line())
			_ = out.WriteByte('\n')
		}
		from += uint64(len(run))
	}
	return errors.Join(out.Flush(), file.Sync(), durable.SyncDir(filepath.Dir(path)))
}
