package gateway

import (
	"cmp"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"sync"
	"time"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
)

// silentUpload is how long an uploader may send nothing.
const silentUpload = time.Minute

var contentRange = regexp.MustCompile(`(?i)^bytes[ =]+(\d{1,18})-(\d{1,18})/(\d{1,18}|\*)$`)

// extent is what a request's headers say of its body. What they do not say is negative.
type extent struct {
	offset, end, total int64
	// partial is set if the sender has named an offset, and so may mean to stop short.
	partial bool
}

func extentOf(r *http.Request) (e extent, _ error) {
	e.end, e.total = -1, -1
	for header, into := range map[string]*int64{wire.OffsetHeader: &e.offset, wire.TotalHeader: &e.total} {
		if typed := r.Header.Get(header); typed != "" {
			n, err := strconv.ParseUint(typed, 10, 60)
			if err != nil {
				return e, fault.Invalid.Errorf("%s is a number of bytes, not %.40q", header, typed)
			}
			*into, e.partial = int64(n), true
		}
	}
	if typed := r.Header.Get("Content-Range"); typed != "" {
		parts := contentRange.FindStringSubmatch(typed)
		if parts == nil {
			return e, fault.Invalid.Errorf("Content-Range is written like \"bytes 500-999/1000\", not %.80q", typed)
		}
		first, _ := strconv.ParseInt(parts[1], 10, 64) // 18 digits fit
		last, _ := strconv.ParseInt(parts[2], 10, 64)
		if total, err := strconv.ParseInt(parts[3], 10, 64); err == nil {
			e.total = total
		}
		if last < first || r.ContentLength >= 0 && r.ContentLength != last+1-first || r.Header.Get(wire.OffsetHeader) != "" && e.offset != first {
			return e, fault.Invalid.Errorf("Content-Range %.80q does not agree with the body's length or offset", typed)
		}
		e.offset, e.end, e.partial = first, last+1, true
	} else if r.ContentLength >= 0 {
		e.end = e.offset + min(r.ContentLength, 1<<60)
	}
	if e.total >= 0 && max(e.offset, e.end) > e.total {
		return e, fault.Invalid.Errorf("the body goes past the %d bytes that its headers give the whole", e.total)
	}
	return e, nil
}

// uploadBody is the body of an upload. Any goroutine can end it.
type uploadBody struct {
	x *exchange

	mu      sync.Mutex
	failure error // why it was ended, or broke off
	done    bool  // no more is to be read
}

func (b *uploadBody) deadline(at time.Time) {
	_ = http.NewResponseController(b.x.w).SetReadDeadline(at) // both protocols have it
}

func (b *uploadBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	failure, done := b.failure, b.done
	if !done {
		b.deadline(time.Now().Add(silentUpload))
	}
	b.mu.Unlock()
	if done {
		return 0, cmp.Or(failure, io.EOF)
	}
	n, err := b.x.r.Body.Read(p)
	if err == nil {
		return n, nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.done = true; err != io.EOF && b.failure == nil {
		b.failure = problem(http.StatusRequestTimeout, fault.Unavailable.Errorf("the body broke off, or was silent for %s\nresume it from the offset that HEAD gives", silentUpload))
	}
	return n, cmp.Or(b.failure, io.EOF)
}

// end makes Read fail with cause, also if it is waiting. It does nothing once all has been read.
func (b *uploadBody) end(cause error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.done {
		b.failure, b.done = cause, true
		b.deadline(time.Unix(1, 0))
	}
}

// close returns why the body did not come whole, if it did not. After it, end does nothing.
func (b *uploadBody) close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.done {
		b.deadline(time.Now().Add(headerTimeout)) // net/http reads on after the response
	}
	b.done = true
	return b.failure
}
