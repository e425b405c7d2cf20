package cas

import (
	"context"
	"io"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"

	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// windowSize is the bytes that one read or fetch keeps asked ahead.
	windowSize = 32 << 20
	// minPartCost is the least that a block of a file takes of the window,
	// which bounds the memory that false sizes can claim.
	minPartCost = 128 << 10
	// nestedWindow is the window of a small subtree that looked like a leaf.
	nestedWindow = 4 << 20
	// maxFileDepth admits a binary tree over more leaves than any disk holds.
	maxFileDepth = 48
	// A file may have freeBlocks blocks, and one more for each bytesPerBlock of
	// its bytes. More is a DAG made to waste time.
	freeBlocks    = 1 << 16
	bytesPerBlock = 32
)

// Read writes the bytes from start to end of a file. It asks only for the
// blocks that overlap them and for their ancestors. An end that is negative or
// past the size means the size; a start past the size is fault.Invalid.
func Read(ctx context.Context, src Source, file cid.Cid, start, end int64, w io.Writer) error {
	near, isNear := src.(NearSource)
	if isNear && file.Defined() && spannable(file) {
		return readSpan(ctx, near, file, start, end, w)
	}
	ask := askerOf(ctx, src)
	top, err := ask.first(file)
	if err != nil {
		return err
	}
	if !isNear {
		return readRange(ctx, ask, top, start, end, writingTo(w))
	}
	if end, err = top.clamp(start, end); err != nil {
		return err
	}
	walk := rangeWalk(ask, start, end, writingTo(w))
	walk.direct = spanning(ctx, near, start, end, w)
	return walk.run(ctx, top, semaphore.NewWeighted(nearWindow))
}

// feeder takes the next bytes of a range, and the buffer in which they may lie.
type feeder func(data, buf []byte) error

func writingTo(w io.Writer) feeder {
	return func(data, buf []byte) error {
		defer recycle(buf)
		_, err := w.Write(data)
		return err
	}
}

func readRange(ctx context.Context, ask asker, top loaded, start, end int64, feed feeder) (err error) {
	if end, err = top.clamp(start, end); err != nil {
		return err
	}
	return rangeWalk(ask, start, end, feed).run(ctx, top, semaphore.NewWeighted(windowSize))
}

// clamp checks that top begins a file with such a range, and returns the range's end.
func (top loaded) clamp(start, end int64) (int64, error) {
	switch {
	case top.IsDir():
		return 0, fault.Invalid.Errorf("%s is a folder: name a file in it", top.id)
	case top.Kind == unixfs.Symlink:
		return 0, fault.Invalid.Errorf("%s is a symbolic link to %.200q: name its target", top.id, top.Data)
	}
	return clamp(start, end, top.Size)
}

func clamp(start, end, size int64) (int64, error) {
	switch {
	case start < 0 || start > size:
		return 0, fault.Invalid.Errorf("start %d is outside the file, which has %d bytes", start, size)
	case end >= 0 && end < start:
		return 0, fault.Invalid.Errorf("end %d is before start %d", end, start)
	case end < 0:
		return size, nil
	}
	return min(end, size), nil
}

func rangeWalk(ask asker, start, end int64, feed feeder) *fileWalk {
	return &fileWalk{
		start: start,
		ask:   func(p part) promise { return ask(p.want) },
		wanted: func(p part) bool {
			return max(p.offset, start) < min(p.offset+p.size, end)
		},
		visit: func(offset int64, b loaded) error {
			if from, to := max(start-offset, 0), min(end-offset, int64(len(b.Data))); from < to {
				return feed(b.Data[from:to], b.data)
			}
			b.Release()
			return nil
		},
	}
}

// part is a block of a file, with what its parent declares about it.
type part struct {
	want         Want
	offset, size int64
	depth        int
}

// branches reports whether the part is too large to be a leaf.
func (p part) branches() bool { return p.size > MaxBlockSize }

// load waits for the part and holds it to its parent's word.
func (p part) load(wait promise) (loaded, error) {
	b, err := wait.load()
	switch {
	case err != nil:
		return b, err
	case b.Kind != unixfs.File:
		return b, fault.Invalid.Errorf("block %s lies in a file and is not part of one", b.id)
	case b.Size != p.size:
		return b, p.misfit(b.Size)
	}
	return b, nil
}

// fileWalk visits the blocks of a file in order while it asks ahead. It runs
// on one goroutine.
type fileWalk struct {
	ask    func(part) promise
	wanted func(part) bool // nil for all
	start  int64           // of the first wanted byte
	// visit takes over a block whose Data lies at offset. Parents come before children.
	visit func(offset int64, b loaded) error
	// direct, if set, may take a leaf out of the walk's hands. What it returns is called in that leaf's turn.
	direct func(part) func() error
	blocks int64
}

// lookahead is the blocks that were asked for and not yet visited.
type lookahead struct {
	window *semaphore.Weighted
	steps  []step
}

type step struct {
	part
	cost  int64
	wait  promise // nil for a block that is loaded, and whose children follow it
	block loaded
	turn  func() error // from direct, in place of both
}

// run walks the file under top. Other walks may share the window.
func (w *fileWalk) run(ctx context.Context, top loaded, window *semaphore.Weighted) error {
	return w.subtree(ctx, part{size: top.Size}, top, window)
}

func (w *fileWalk) subtree(ctx context.Context, p part, b loaded, window *semaphore.Weighted) error {
	if len(b.Node.Links) == 0 {
		return w.visit(p.offset, b)
	}
	q := &lookahead{window: window}
	err := w.descend(ctx, q, p, b)
	for err == nil && len(q.steps) > 0 {
		err = w.advance(ctx, q)
	}
	for _, s := range q.steps {
		window.Release(s.cost)
	}
	return err
}

// descend queues b and all under it. It waits for branches, each of which is
// asked for along with the one before it, and never for leaves.
func (w *fileWalk) descend(ctx context.Context, q *lookahead, p part, b loaded) error {
	if p.depth >= maxFileDepth {
		return fault.Invalid.Errorf("block %s lies deeper in its file than the limit of %d", b.id, maxFileDepth)
	}
	children := w.children(p, b)
	if err := w.enqueue(ctx, q, step{part: p, block: b}); err != nil {
		return err
	}
	var next promise
	for i, child := range children {
		if !child.branches() {
			if err := w.enqueue(ctx, q, step{part: child}); err != nil {
				return err
			}
			continue
		}
		wait := next
		if next = nil; wait == nil {
			wait = w.ask(child)
		}
		if i+1 < len(children) && children[i+1].branches() {
			next = w.ask(children[i+1])
		}
		branch, err := child.load(wait)
		if err == nil {
			err = w.descend(ctx, q, child, branch)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *fileWalk) children(p part, b loaded) (parts []part) {
	offset := p.offset + int64(len(b.Data))
	for _, l := range b.Node.Links {
		child := part{childWant(b.id, b.Node, l), offset, l.Size, p.depth + 1}
		if w.wanted == nil || w.wanted(child) {
			parts = append(parts, child)
		}
		offset += l.Size
	}
	return parts
}

// enqueue makes room in the window for s, and asks for it unless it is loaded.
// It waits for other walks only while it holds none of the window.
func (w *fileWalk) enqueue(ctx context.Context, q *lookahead, s step) error {
	if w.blocks++; w.blocks > freeBlocks+max(s.offset-w.start, 0)/bytesPerBlock {
		return fault.Invalid.Errorf("a file has over %d blocks for its first %d bytes, which is over the limit", w.blocks-1, s.offset)
	}
	s.cost = int64(max(s.want.Size, len(s.block.data), minPartCost))
	for !q.window.TryAcquire(s.cost) {
		if len(q.steps) == 0 {
			if err := q.window.Acquire(ctx, s.cost); err != nil {
				return err
			}
			break
		}
		if err := w.advance(ctx, q); err != nil {
			return err
		}
	}
	if s.block.Node == nil && w.direct != nil {
		s.turn = w.direct(s.part)
	}
	if s.block.Node == nil && s.turn == nil {
		s.wait = w.ask(s.part)
	}
	q.steps = append(q.steps, s)
	return nil
}

// advance visits the first block of the queue.
func (w *fileWalk) advance(ctx context.Context, q *lookahead) error {
	s := q.steps[0]
	q.steps[0], q.steps = step{}, q.steps[1:]
	defer q.window.Release(s.cost)
	if s.turn != nil {
		return s.turn()
	}
	if s.wait == nil {
		return w.visit(s.offset, s.block)
	}
	b, err := s.load(s.wait)
	if err != nil {
		return err
	}
	return w.subtree(ctx, s.part, b, semaphore.NewWeighted(nestedWindow))
}
