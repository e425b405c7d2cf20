//go:build !linux

package disk

import (
	"errors"
	"io/fs"
	"math"
	"os"
)

// NoFollow is the flag for os.OpenFile that refuses a symbolic link, where there is one.
const NoFollow = 0

// Free returns the largest number: the room under a folder is unknown here.
func Free(string) int64 { return math.MaxInt64 }

// Capacity returns the largest number: the size of a file system is unknown here.
func Capacity(string) int64 { return math.MaxInt64 }

// ReadUncached is f.ReadAt: only Linux is asked to pass its cache by.
func ReadUncached(f *os.File, p []byte, offset int64) (int, error) { return f.ReadAt(p, offset) }

func startWriteback(*os.File, int64, int64) {}

func syncFileSystem(string) error { return errors.ErrUnsupported }

func renameExclusive(_, _ string) error { return errors.ErrUnsupported }

func exchange(_, _ string) error { return errors.ErrUnsupported }

// Reflink fails: it is known only on Linux.
func Reflink(_, _ string) error { return errors.ErrUnsupported }

func detailsOf(fs.FileInfo) details { return details{} }

func cachedPages(*os.File, int64, int64) (count int64, known bool) { return 0, false }

func writeDirect(*os.File, [][]byte, int64) (int, error) { return 0, errors.ErrUnsupported }
