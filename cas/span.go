package cas

import (
	"context"
	"hash/crc32"
	"io"
	"os"
	"slices"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// nearWindow is the bytes that a read keeps asked ahead of a NearSource.
	nearWindow = 8 << 20
	// checkChunk is what a span is checked in: it stays in the processor's cache.
	checkChunk = 128 << 10
)

// NearSource is a Source that keeps on disk what is asked ahead, so that a
// slow reader of it holds no memory.
type NearSource interface {
	Source
	// Prefetch starts to bring a block to this machine, and does not wait.
	Prefetch(Want)
	// Load waits for a block.
	Load(context.Context, Want) (Block, error)
	// Span is Load for a raw block, which it may leave in its file.
	Span(context.Context, Want) (Span, error)
}

// Span is a raw block that has just been checked: a stretch of an open file,
// from which the kernel can send it, or else a Block.
type Span struct {
	File           *os.File
	Offset, Length int64
	Block          Block
}

// Sum returns the CRC32C of the stretch of the file, continued from seed.
func (s Span) Sum(seed uint32) (uint32, error) {
	buf, table := Buffer(checkChunk), crc32.MakeTable(crc32.Castagnoli)
	defer recycle(buf)
	for done := int64(0); done < s.Length; done += checkChunk {
		chunk := buf[:min(checkChunk, s.Length-done)]
		if _, err := s.File.ReadAt(chunk, s.Offset+done); err != nil {
			return 0, err
		}
		seed = crc32.Update(seed, table, chunk)
	}
	return seed, nil
}

func (s Span) size() int64 { return s.Length + int64(len(s.Block.data)) }

func (s Span) release() {
	if s.Block.Release(); s.File != nil {
		_ = s.File.Close() // it was only read
	}
}

// write writes what the span has of the bytes from start to end.
func (s Span) write(w io.Writer, start, end int64) error {
	start, end = max(start, 0), min(end, s.size())
	switch {
	case start >= end:
		return nil
	case s.File == nil:
		_, err := w.Write(s.Block.data[start:end])
		return err
	}
	_, err := s.File.Seek(s.Offset+start, io.SeekStart)
	if err == nil {
		_, err = io.CopyN(w, s.File, end-start)
	}
	return err
}

// Span is Block for a raw block. A large one stays in its file, unless that is
// the user's, and so could change between the check and its use.
func (r *Reader) Span(id cid.Cid) (Span, error) {
	v := r.view.Load()
	if at, err := v.location(id); err == nil {
		if s, ok := v.span(at); ok {
			return s, nil
		} else if b, err := v.blockAt(id, at); err == nil {
			return Span{Block: b}, nil
		}
	}
	b, err := r.Block(id) // which follows an object that is put again
	return Span{Block: b}, err
}

func (v view) span(at location) (Span, bool) {
	if v.root.Linked != "" || at.inline() || at.Length < minPooled || len(at.Before)+len(at.After) > 0 {
		return Span{}, false
	}
	f, _, err := v.openStored(at.File.Cid)
	if err != nil {
		return Span{}, false
	}
	if file, ok := f.(diskBlob); ok {
		s := Span{File: file.File, Offset: at.Offset, Length: int64(at.Length)}
		if sum, err := s.Sum(0); err == nil && sum == at.CRC {
			return s, true
		}
	}
	_ = f.Close() // it was only read
	return Span{}, false
}

// spannable reports whether a NearSource can be asked for a block as a Span.
func spannable(id cid.Cid) bool {
	_, inline := Inline(id)
	return id.Type() == cid.Raw && !inline
}

// readSpan is Read for a file that is one raw block.
func readSpan(ctx context.Context, src NearSource, file cid.Cid, start, end int64, w io.Writer) error {
	s, err := src.Span(ctx, firstWant(file))
	if err != nil {
		return err
	}
	defer s.release()
	if end, err = clamp(start, end, s.size()); err != nil {
		return err
	}
	return s.write(w, start, end)
}

// spanner writes the raw leaves of a range for a fileWalk. While one is being
// sent, the next is checked.
type spanner struct {
	ctx        context.Context
	cancel     context.CancelFunc
	src        NearSource
	start, end int64
	w          io.Writer

	due  []part    // in the order in which the walk took them up
	next *prepared // nil, or one of those
}

// prepared is a span that is on its way.
type prepared struct {
	offset int64
	done   chan struct{}
	span   Span
	err    error
}

func newSpanner(ctx context.Context, src NearSource, start, end int64, w io.Writer) *spanner {
	s := &spanner{src: src, start: start, end: end, w: w}
	s.ctx, s.cancel = context.WithCancel(ctx)
	return s
}

func (s *spanner) close() {
	if s.cancel(); s.next != nil {
		<-s.next.done
		s.next.span.release()
	}
}

// take is the walk's direct.
func (s *spanner) take(p part) func() error {
	if !spannable(p.want.CID) {
		return nil
	}
	s.src.Prefetch(p.want)
	s.due = append(s.due, p)
	return func() error {
		span, err := s.await(p)
		if err != nil {
			return err
		}
		defer span.release()
		if span.size() != p.size {
			return p.misfit(span.size())
		}
		if s.next == nil && len(s.due) > 0 && span.size() >= minPooled {
			s.prepare(s.due[0])
		}
		return span.write(s.w, s.start-p.offset, s.end-p.offset)
	}
}

func (s *spanner) await(p part) (Span, error) {
	s.due = slices.DeleteFunc(s.due, func(due part) bool { return due.offset == p.offset })
	next := s.next
	if next == nil || next.offset != p.offset { // a nested subtree jumps the queue
		return s.src.Span(s.ctx, p.want)
	}
	s.next = nil
	<-next.done
	return next.span, next.err
}

func (s *spanner) prepare(p part) {
	next := &prepared{offset: p.offset, done: make(chan struct{})}
	s.next = next
	go func() {
		defer close(next.done)
		next.span, next.err = s.src.Span(s.ctx, p.want)
	}()
}

func (p part) misfit(size int64) error {
	return fault.Invalid.Errorf("block %s has %d bytes of its file where %d were declared", p.want.CID, size, p.size)
}
