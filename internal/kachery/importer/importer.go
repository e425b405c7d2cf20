// Package importer takes in a store of any generation of kachery: its files,
// links, mutables and feeds. It checks all of them, and only reads the source.
package importer

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/mutable"
)

// Feeds is where keys and checked entries go.
type Feeds interface {
	Adopt(ctx context.Context, seed [32]byte) error
	FeedWritable(feeds.ID) bool
	FeedLength(feeds.Ref) (uint64, error)
	ImportFeed(feeds.Ref, []feeds.Entry) (added int, err error)
}

// Target is what an import fills.
type Target struct {
	Store    *cas.Store
	Mutables *mutable.Store
	Feeds    Feeds
	Scratch  string // a private folder for temporary files
	Observe  func(client.Event)
}

// Result is an import's summary, and all that the source and the target now
// have in common, whether it was added or present.
type Result struct {
	client.Import
	Objects  []cas.Object
	Writable []feeds.Ref
}

type run struct {
	Target
	Result
	found bool // anything of kachery's
}

// Run imports the store at dir. What is damaged is listed in the result; an
// error is a failure of the target, after which Run may be called again.
func Run(ctx context.Context, dir string, t Target) (Result, error) {
	const hint = "name the folder that has sha1/ or feeds.db in it, such as ~/kachery-storage, ~/.kachery-cloud or ~/.kachery"
	if _, err := os.ReadDir(dir); err != nil {
		return Result{}, fault.Invalid.Errorf("cannot read a kachery store at %q: %w\n%s", dir, cause(err), hint)
	}
	r := &run{Target: t}
	r.Import = client.Import{Dir: dir, Subfeeds: []client.ImportedFeed{}, Damaged: []client.ImportDamage{}}
	// Keys lie among the mutables, and must come before their feeds.
	for _, step := range []func(context.Context) error{r.files, r.mutableRows, r.mutableFiles, r.feedRows, r.feedFiles} {
		if err := errors.Join(step(ctx), ctx.Err()); err != nil {
			return Result{}, err
		}
	}
	if !r.found {
		return Result{}, fault.Invalid.Errorf("%q holds no kachery store\n%s", dir, hint)
	}
	return r.Result, nil
}

func (r *run) damage(kind, name string, err error) {
	r.Damaged = append(r.Damaged, client.ImportDamage{Kind: kind, Name: name, Problem: err.Error()})
}

// has returns the path of an entry of the source, and whether it exists.
func (r *run) has(name string) (string, bool) {
	path := filepath.Join(r.Dir, name)
	_, err := os.Lstat(path)
	exists := !errors.Is(err, fs.ErrNotExist)
	r.found = r.found || exists
	return path, exists
}

// walk visits all but the folders under a folder of the source, if there is one.
func (r *run) walk(ctx context.Context, kind, folder string, visit func(path, relative string, e fs.DirEntry) error) error {
	root, ok := r.has(folder)
	if !ok {
		return nil
	}
	root += string(filepath.Separator) // so that it may be a symbolic link
	return filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
		if err != nil {
			r.damage(kind, path, cause(err))
		} else if !e.IsDir() {
			if err := visit(path, filepath.ToSlash(path[len(root):]), e); err != nil {
				return err
			}
		}
		return ctx.Err()
	})
}

// regular returns the size of the file at path. Anything else could hang a read.
func regular(path string) (size int64, _ error) {
	info, err := os.Stat(path)
	if err != nil {
		return 0, cause(err)
	}
	if !info.Mode().IsRegular() {
		return 0, errors.New("it is not a regular file")
	}
	return info.Size(), nil
}

func readSmall(path string, limit int64) ([]byte, error) {
	switch size, err := regular(path); {
	case err != nil:
		return nil, err
	case size > limit:
		return nil, fault.Invalid.Errorf("it has %d bytes, over the limit of %d", size, limit)
	}
	data, err := os.ReadFile(path)
	return data, cause(err)
}

// cause drops the path from an error of package os, for a message that has it.
func cause(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	return err
}
