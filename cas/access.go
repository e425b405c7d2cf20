package cas

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// The folders at the top decide who reads the store's files in place. Once
// they admit a group, all that lies under them is readable to whoever gets there.
func readableDirs() []string { return []string{cidDir, treesDir, sha1Dir} }

// Admit lets a Unix group read the store's files in place, those added later
// too, and change none. It lasts until it is called with a negative gid. No
// other call may run meanwhile.
func (s *Store) Admit(gid int) error {
	wasOpen := s.admitsGroup()
	for _, name := range readableDirs() {
		dir, mode := s.path(name), fs.FileMode(0o700)
		if gid >= 0 {
			if mode = 0o750; !wasOpen {
				if err := makeReadable(dir, false); err != nil {
					return err
				}
			}
			if err := os.Chown(dir, -1, gid); err != nil {
				return err
			}
		}
		if err := os.Chmod(dir, mode); err != nil {
			return err
		}
	}
	return nil
}

// admitsGroup goes by the folder that Admit opens last.
func (s *Store) admitsGroup() bool {
	info, err := os.Stat(s.path(sha1Dir))
	return err == nil && info.Mode().Perm() == 0o750
}

// prepareMove makes the folders above to, and gives them and from the modes
// that the store's readers need, whatever the umask.
func (s *Store) prepareMove(from, to string) error {
	if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil || !s.admitsGroup() {
		return err
	}
	for dir := filepath.Dir(to); len(filepath.Dir(dir)) > len(s.home); dir = filepath.Dir(dir) {
		if err := os.Chmod(dir, 0o755); err != nil {
			return err
		}
	}
	return makeReadable(from, true)
}

// makeReadable opens all under root for reading, and root itself if asked. It
// leaves writable files alone: the store makes none, so they have another name elsewhere.
func makeReadable(root string, itself bool) error {
	return filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil || path == root && !itself {
			return err
		}
		info, err := d.Info()
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil
		case err != nil:
			return err
		case info.IsDir():
			return os.Chmod(path, 0o755)
		case opensForGroup(info.Mode()):
			return os.Chmod(path, 0o444)
		}
		return nil
	})
}

// opensForGroup reports whether admitting a group changes the mode of such a file.
func opensForGroup(mode fs.FileMode) bool {
	return mode.IsRegular() && mode&0o222 == 0 && mode&0o044 != 0o044
}
