package cas

import (
	"context"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/dag"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxFolderEntries bounds one folder, which is listed in memory.
	maxFolderEntries = 1 << 22
	// maxTreeEntries bounds a tree's files, folders and links, repeats counted.
	maxTreeEntries = 1 << 25
	// maxTreeDepth bounds the nesting of folders.
	maxTreeDepth = 1024
	// shardsAhead is how many blocks of a sharded folder are asked for at once.
	shardsAhead = 256
)

// Info says what a CID stands for.
type Info struct {
	Dir, Symlink bool
	Foreign      bool  // a block that is not valid UnixFS; Dir is set too
	Size         int64 // of a file
}

// Entry is a name in a folder.
type Entry struct {
	Name string
	CID  cid.Cid
}

// Inspect reads one block to tell what id stands for.
func Inspect(ctx context.Context, src Source, id cid.Cid) (Info, error) {
	b, err := Load(ctx, src, id)
	if err != nil {
		return Info{}, err
	}
	defer b.Release()
	return b.Info()
}

// Info says what the block stands for.
func (b Block) Info() (Info, error) {
	s, err := b.shape()
	if err != nil || s.node == nil {
		return Info{Dir: true, Foreign: true}, err
	}
	return Info{Dir: s.node.IsDir(), Symlink: s.node.Kind == unixfs.Symlink, Size: s.node.Size}, nil
}

// Resolve follows path down from root: through folders, and through the keys and
// indexes of other blocks to their links. It does not follow symbolic links.
// The error is fault.NotFound if a part of the path is missing, or if the path
// ends within a block.
func Resolve(ctx context.Context, src Source, root cid.Cid, path []string) (cid.Cid, error) {
	return resolve(askerOf(ctx, src), root, path)
}

func resolve(ask asker, root cid.Cid, path []string) (cid.Cid, error) {
	want := firstWant(root)
	for i := 0; i < len(path); {
		next, parts, err := follow(ask, want, Name{CID: root, Path: path[:i]}, path[i:])
		if err != nil {
			return cid.Undef, err
		}
		want, i = next, i+parts
	}
	return want.CID, nil
}

// follow takes the link of one block or folder that path begins with, and
// returns how many parts of path that took.
func follow(ask asker, from Want, where Name, path []string) (next Want, parts int, _ error) {
	noFolder := fault.NotFound.Errorf("there is no %q in %q, which is not a folder", path[0], where)
	if from.CID.Type() == cid.Raw {
		return Want{}, 0, noFolder
	}
	b, err := ask(from)()
	if err != nil {
		return Want{}, 0, err
	}
	defer b.Release()
	dir, err := kept(b).load()
	switch {
	case err != nil:
		id, parts, err := dag.Follow(b.id, b.data, path)
		if err == nil && parts == 0 {
			err = fault.NotFound.Errorf("there is no link at %q in %q\nread that block with `surety cat`", strings.Join(path, "/"), where)
		}
		if err != nil {
			return Want{}, 0, err
		}
		return linkWant(b.id, id), parts, nil
	case !dir.IsDir():
		return Want{}, 0, noFolder
	}
	if next, err = findEntry(ask, dir, unixfs.Position{}, path[0]); err == nil && !next.CID.Defined() {
		err = fault.NotFound.Errorf("there is no %q in %q", path[0], where)
	}
	return next, 1, err
}

// findEntry returns the zero Want if dir has no entry of that name.
func findEntry(ask asker, dir loaded, at unixfs.Position, name string) (Want, error) {
	for _, l := range dir.Node.Links {
		next, ok := at.Follow(dir.Node, l)
		switch {
		case !ok:
			return Want{}, badShard(dir.id)
		case l.Name != "" && l.Name != name, dir.Kind == unixfs.Shard && !next.Holds(name):
			continue
		case l.Name != "":
			return childWant(dir.id, dir.Node, l), nil
		}
		branch, err := loadShard(ask(childWant(dir.id, dir.Node, l)))
		if err != nil {
			return Want{}, err
		}
		return findEntry(ask, branch, next, name)
	}
	return Want{}, nil
}

// Entries lists a folder, sorted by name. Each name is unique and is a single
// part of a path; any other folder is fault.Invalid.
func Entries(ctx context.Context, src Source, dir cid.Cid) ([]Entry, error) {
	ask := askerOf(ctx, src)
	top, err := ask.first(dir)
	if err != nil {
		return nil, err
	}
	entries, _, err := list(ask, top)
	return entries, err
}

// list returns a folder's entries and the bytes of its own blocks. It releases top.
func list(ask asker, top loaded) (entries []Entry, size int64, err error) {
	if top.Release(); !top.IsDir() {
		return nil, 0, fault.Invalid.Errorf("%s is not a folder", top.id)
	}
	type branch struct {
		want Want
		at   unixfs.Position
	}
	var (
		queue []branch
		asked []promise // for the head of the queue
		seen  = map[cid.Cid]bool{}
	)
	for b, at := top, (unixfs.Position{}); ; {
		size += int64(len(b.data))
		for _, l := range b.Node.Links {
			// A name has one place in a sharded folder, so none can occur twice.
			next, ok := at.Follow(b.Node, l)
			switch {
			case !ok, l.Name == "" && seen[l.CID], l.Name != "" && b.Kind == unixfs.Shard && !next.Holds(l.Name):
				return nil, 0, badShard(b.id)
			case l.Name == "":
				seen[l.CID] = true
				queue = append(queue, branch{childWant(b.id, b.Node, l), next})
			default:
				entries = append(entries, Entry{l.Name, l.CID})
			}
		}
		if max(len(entries), len(seen)) > maxFolderEntries {
			return nil, 0, fault.Invalid.Errorf("folder %s is over the limit of %d entries", top.id, maxFolderEntries)
		}
		if len(queue) == 0 {
			slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
			return entries, size, nil
		}
		for len(asked) < min(len(queue), shardsAhead) {
			asked = append(asked, ask(queue[len(asked)].want))
		}
		if b, err = loadShard(asked[0]); err != nil {
			return nil, 0, err
		}
		at, queue, asked = queue[0].at, queue[1:], asked[1:]
	}
}

// loadShard returns a branch of a sharded folder, with its block released.
func loadShard(wait promise) (loaded, error) {
	b, err := wait.load()
	if err != nil {
		return b, err
	}
	if b.Release(); b.Kind != unixfs.Shard {
		return b, badShard(b.id)
	}
	return b, nil
}

func badShard(id cid.Cid) error {
	return fault.Invalid.Errorf("block %s does not fit its place in a sharded folder", id)
}
