package cas

import (
	"context"
	"io"
	"os"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

// nearWindow is the bytes that a read keeps asked ahead of a NearSource.
const nearWindow = 8 << 20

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

// Span is a raw block that has been checked: a stretch of an open file,
// from which the kernel can send it, or else a Block.
type Span struct {
	File           *os.File
	Offset, Length int64
	Block          Block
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
		if v.s.spans.Intact(s, 0, at.CRC) {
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

// spanning returns a fileWalk's way to write the raw leaves of a range.
func spanning(ctx context.Context, src NearSource, start, end int64, w io.Writer) func(part) func() error {
	return func(p part) func() error {
		if !spannable(p.want.CID) {
			return nil
		}
		src.Prefetch(p.want)
		return func() error {
			s, err := src.Span(ctx, p.want)
			if err != nil {
				return err
			}
			defer s.release()
			if s.size() != p.size {
				return p.misfit(s.size())
			}
			return s.write(w, start-p.offset, end-p.offset)
		}
	}
}

func (p part) misfit(size int64) error {
	return fault.Invalid.Errorf("block %s has %d bytes of its file where %d were declared", p.want.CID, size, p.size)
}
