package driver

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

// source is the reader of a Put. It ends with its context, and holds the
// caller to the size that was given.
type source struct {
	ctx  context.Context
	r    io.Reader
	size int64 // negative if unknown
	read int64
	err  error // set if the fault lies with the caller, not with the place
}

func (s *source) Read(p []byte) (int, error) {
	if s.err = s.ctx.Err(); s.err != nil {
		return 0, s.err
	}
	n, err := s.r.Read(p)
	s.read += int64(n)
	switch ended := err == io.EOF; {
	case s.size >= 0 && s.read > s.size:
		s.err = fault.Invalid.Errorf("the value is longer than the %d bytes announced", s.size)
	case ended && s.read < s.size:
		s.err = fault.Invalid.Errorf("the value ends after %d of %d bytes: %w", s.read, s.size, io.ErrUnexpectedEOF)
	case ended:
		return n, io.EOF
	default:
		s.err = err
	}
	if s.err != nil {
		return 0, s.err
	}
	return n, nil
}

// value is the reader that Get returns. It gives each failure its kind.
type value struct {
	io.Reader
	io.Closer
	ctx     context.Context
	explain func(error) error
}

func (v value) Read(p []byte) (int, error) {
	if err := v.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := v.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = v.explain(err)
	}
	return n, err
}

// abandonedAfter is the age past which an unfinished Put is taken for the
// remains of a crash. A younger one may belong to another process.
const abandonedAfter = 24 * time.Hour

// chore says when to look for such remains: at first, and then daily.
type chore struct {
	mu   sync.Mutex
	last time.Time
}

func (c *chore) due() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.last.IsZero() && time.Since(c.last) < abandonedAfter {
		return false
	}
	c.last = time.Now()
	return true
}
