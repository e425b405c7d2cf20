package cas

import (
	"os"
	"path/filepath"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
)

// headStart is the part of an export that a fetch makes as the blocks arrive: files
// and folders, each at the first of its names. The unpacker does the rest, and
// whatever fails here, so no failure counts. Its methods take "" for no path,
// and make nothing but in a folder that it has made itself.
type headStart struct {
	root cid.Cid

	mu    sync.Mutex
	made  map[shortID]bool // by path
	bytes int64
}

// ahead starts the export anew with the object root, and returns that object's path in it.
func (x *Export) ahead(root cid.Cid, size int64) (*headStart, string) {
	if x == nil || x.clear() != nil || disk.Free(x.work)/2 < size+maxReserve { // the store's copy comes first
		return nil, ""
	}
	x.head = &headStart{root: root, made: map[shortID]bool{}}
	return x.head, x.built()
}

// has reports whether the file or folder at path has been made. h may be nil.
func (h *headStart) has(path string) bool {
	if h == nil {
		return false
	}
	key := shortenBytes([]byte(path))
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.made[key]
}

func (h *headStart) note(path string, size int64) {
	key := shortenBytes([]byte(path))
	h.mu.Lock()
	defer h.mu.Unlock()
	h.made[key] = true
	h.bytes += size
}

// folder reports whether there is now a folder at path. Each shard of it may ask.
func (h *headStart) folder(path string) bool {
	if path == "" {
		return false
	}
	if os.Mkdir(path, 0o777) == nil {
		h.note(path, 0)
	}
	return h.has(path)
}

// pathIn returns the path of a folder's entry, or for no name, that of the folder.
func pathIn(folder, name string) string {
	if folder == "" || name != "" && !isFileName(name) {
		return ""
	}
	return filepath.Join(folder, name)
}

// file has pipe write a copy at path. Call done after the pipe has finished.
func (h *headStart) file(path string, size int64, pipe *pipeline) (done func(whole bool)) {
	if path == "" {
		return func(bool) {}
	}
	f, err := createFile(path, 0o666)
	if err != nil {
		return func(bool) {}
	}
	pipe.spare.Writer = &disk.Writer{File: f}
	return func(whole bool) {
		if f.Close() == nil && whole && pipe.spare.failure() == nil {
			h.note(path, size)
		} else {
			_ = os.Remove(path) // if it stays, the export fails
		}
	}
}
