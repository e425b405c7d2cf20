package cas

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/ipfs/go-cid"
)

// owedNote is the file, in the folder of a partial fetch, that has the CID of
// an owed object. The folder's name has only a hash of it.
const owedNote = "owed"

// noteOwed lets Unfinished find this fetch, also after a crash.
func (f *fetch) noteOwed(id cid.Cid) error {
	if f.opts.Hold.Reason != Owed {
		return nil
	}
	return os.WriteFile(filepath.Join(f.dir, owedNote), id.Bytes(), 0o600)
}

// Unfinished returns the objects that were being fetched as Owed on a channel,
// and of which some or all bytes lie here without a hold.
func (s *Store) Unfinished(channel string) (ids []cid.Cid, _ error) {
	entries, err := os.ReadDir(s.path(tmpDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), fetchPrefix) {
			continue
		}
		note, _ := os.ReadFile(s.path(tmpDir, e.Name(), owedNote)) // a user's fetch has none
		if id, err := cid.Cast(note); err == nil && strings.HasPrefix(e.Name(), fetchName(id, channel)) {
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// Abandon drops what has arrived of an object on a channel, unless it is being fetched.
func (s *Store) Abandon(id cid.Cid, channel string) error {
	name := fetchName(id, channel)
	unlock, _ := s.busy.try(fetchLock(name))
	if unlock == nil {
		return nil
	}
	defer unlock()
	_, err := s.dropPartial(name)
	if err == nil {
		_, err = s.dropPartial(name + graphSuffix)
	}
	return err
}
