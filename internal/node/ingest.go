package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxName is the longest name in a URI, in bytes: that of a file name.
	maxName = 255
	// hashAtOnce is how many paths one put reads together.
	hashAtOnce = 16
)

// Input is what to put: a path on this machine, or else a stream.
type Input struct {
	Path   string
	Stream io.Reader

	car  bool    // it is a CAR file, of which the DAG is stored
	root cid.Cid // of that DAG, if the user chose it
}

// InputsAt returns an input for each path.
func InputsAt(paths []string) []Input {
	inputs := make([]Input, len(paths))
	for i, path := range paths {
		inputs[i].Path = path
	}
	return inputs
}

func (in Input) put(ctx context.Context, store *cas.Store, o cas.PutOptions) (cas.Object, error) {
	switch {
	case in.car && in.Stream != nil:
		return store.PutCARStream(ctx, in.Stream, in.root, o)
	case in.car:
		return store.PutCAR(ctx, in.Path, in.root, o)
	case in.Stream != nil:
		return store.PutStream(ctx, in.Stream, o)
	}
	return store.Put(ctx, in.Path, o)
}

// label returns the name that the input has in its URI.
func (in Input) label(given string) (string, error) {
	switch {
	case len(given) > maxName:
		return "", fault.Invalid.Errorf("the name has %d bytes, over the limit of %d", len(given), maxName)
	case in.Stream != nil:
		return cmp.Or(given, "file"), nil
	case !filepath.IsAbs(in.Path):
		return "", fault.Invalid.Errorf("the path %q is not absolute", in.Path)
	}
	return cmp.Or(given, filepath.Base(in.Path)), nil
}

// putsUnderWay knows the open intakes, so that one that fails takes nothing from another.
type putsUnderWay struct {
	mu   sync.Mutex
	open []*intake
}

// intake is what one request brings into the store. It must be closed.
type intake struct {
	node  *Node
	hold  cas.Hold
	trial bool // the inputs are only hashed
	// brought has every object, and is true if it lacked the hold before and no
	// other request has put it since. The lock of node.puts guards it.
	brought map[cid.Cid]bool
}

func (n *Node) newIntake(hold cas.Hold) *intake {
	t := &intake{node: n, hold: hold, brought: map[cid.Cid]bool{}}
	n.puts.mu.Lock()
	defer n.puts.mu.Unlock()
	n.puts.open = append(n.puts.open, t)
	return t
}

func (t *intake) close() {
	puts := &t.node.puts
	puts.mu.Lock()
	defer puts.mu.Unlock()
	puts.open = slices.DeleteFunc(puts.open, func(other *intake) bool { return other == t })
}

// store puts the inputs in the store, and returns them in their order. If one
// fails, it takes the others out again.
func (t *intake) store(ctx context.Context, inputs []Input, observe Observer) (_ []bond.Item, err error) {
	items := make([]bond.Item, len(inputs))
	for i, in := range inputs {
		if items[i].Label, err = in.label(t.hold.Label); err != nil {
			return nil, err
		}
		if in.car {
			items[i].Label = strings.TrimSuffix(items[i].Label, ".car")
		}
	}
	meter, err := hashingMeter(inputs, observe.phase("hashing"))
	if err != nil {
		return nil, err
	}
	g, hashing := errgroup.WithContext(ctx)
	g.SetLimit(hashAtOnce)
	for i, in := range inputs {
		o := cas.PutOptions{
			Hold: t.hold, Progress: meter(), Hashed: t.note, Trial: t.trial,
			Skipped: func(path, kind string) { observe.notice("skipped %q: %s", path, kind) },
		}
		o.Hold.Label = items[i].Label
		g.Go(func() (err error) {
			if err := hashing.Err(); err != nil {
				return err
			}
			if items[i].Object, err = in.put(hashing, t.node.store, o); err != nil && in.car && len(inputs) > 1 {
				err = fmt.Errorf("%q: %w", filepath.Base(in.Path), err)
			}
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, errors.Join(err, t.undo())
	}
	return items, nil
}

// hashingMeter returns a maker of one Progress for each input, which add up to
// progress. Of several paths, one that is missing fails before any is read.
func hashingMeter(inputs []Input, progress cas.Progress) (func() cas.Progress, error) {
	if len(inputs) == 1 {
		return func() cas.Progress { return progress }, nil
	}
	var total int64
	for _, in := range inputs {
		switch info, err := os.Stat(in.Path); {
		case errors.Is(err, os.ErrNotExist):
			return nil, fault.Invalid.Errorf("cannot read %q: %w", in.Path, errors.Unwrap(err))
		case err != nil || info.IsDir() || total < 0: // the store words any other failure
			total = -1
		default:
			total += info.Size()
		}
	}
	var done atomic.Int64
	return func() cas.Progress {
		var counted atomic.Int64
		return func(now, _ int64) { progress(done.Add(now-counted.Swap(now)), total) }
	}, nil
}

// note records an object that is about to get the hold.
func (t *intake) note(o cas.Object) {
	puts := &t.node.puts
	puts.mu.Lock()
	defer puts.mu.Unlock()
	if _, noted := t.brought[o.CID]; noted {
		return
	}
	held, err := t.node.store.Stat(o.CID)
	t.brought[o.CID] = (err == nil || errors.Is(err, fault.NotFound)) && !slices.ContainsFunc(held.Holds, func(h cas.Hold) bool {
		return h.Channel == t.hold.Channel && h.Reason == t.hold.Reason
	})
	for _, other := range puts.open {
		if _, both := other.brought[o.CID]; both && other != t {
			other.brought[o.CID], t.brought[o.CID] = false, false
		}
	}
}

// undo releases what this request alone has brought into the store.
func (t *intake) undo() error {
	t.node.puts.mu.Lock()
	defer t.node.puts.mu.Unlock()
	var ids []cid.Cid
	for id, brought := range t.brought {
		if brought {
			ids = append(ids, id)
		}
	}
	return t.node.releaseAll(ids, t.hold)
}
