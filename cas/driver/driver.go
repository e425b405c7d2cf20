// Package driver keeps named values in a folder or a bucket, behind one
// interface. Package drivertest holds its contract as tests.
package driver

import (
	"context"
	"io"
	"iter"
	"net/url"
	"strings"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// Driver is a place that keeps values under keys. It is safe for concurrent use.
//
// A key is a path of up to 512 bytes of UTF-8, without control characters or
// backslashes. Its parts have 1 to 255 bytes and do not begin with a dot. Since
// some places are file systems, callers use no key that is the folder of
// another, and no two that differ only in case.
//
// Errors have a kind: fault.NotFound only if the place answered that the key is
// absent; fault.Unavailable if it is out of reach, or its folder or bucket is
// missing; fault.Refused for credentials, permission or room; fault.Invalid for
// a bad argument. An error of the caller's context or reader is passed on.
type Driver interface {
	// Put sets key to the bytes of r, and returns once they would survive a
	// power cut. Readers see the old value or the new, never a part; that holds
	// after an error too. Unless size is negative, r must have exactly size bytes.
	Put(ctx context.Context, key string, r io.Reader, size int64) error
	// Get reads up to length bytes from offset, or to the end if length is
	// negative. The reader ends in io.EOF only at the end of the range or the
	// value, and works while ctx lasts.
	Get(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error)
	// Stat describes the value of key.
	Stat(ctx context.Context, key string) (Info, error)
	// Delete removes key, if it is there.
	Delete(ctx context.Context, key string) error
	// List yields each key that begins with prefix, in the order of their bytes.
	// A listing that is not complete ends in an error. Keys that are put or
	// deleted meanwhile, as the caller may do, may or may not appear.
	List(ctx context.Context, prefix string) iter.Seq2[Info, error]
	// Close releases connections. No call may follow it.
	Close() error
}

// Info describes a value.
type Info struct {
	Key  string
	Size int64
}

const forms = "file:///PATH or s3://BUCKET/PREFIX?endpoint=URL&region=REGION"

// Open returns the driver for file:///PATH or for
// s3://BUCKET/PREFIX?endpoint=URL&region=REGION. It neither makes nor contacts
// the place, so one that is down can be opened, and works once it is back.
func Open(ctx context.Context, location string) (Driver, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	// These errors do not repeat the URL, in case a secret was typed into it.
	u, err := url.Parse(text.Unwrap(location))
	switch {
	case err != nil:
		return nil, fault.Invalid.Errorf("the storage URL is malformed: write %s, with %%25 for a percent sign", forms)
	case u.Fragment != "":
		return nil, fault.Invalid.Errorf("the storage URL has a #: write it as %%23")
	}
	switch u.Scheme {
	case "file":
		return openDisk(u)
	case "s3":
		return openS3(u)
	}
	return nil, fault.Invalid.Errorf("the storage URL is of no known kind: write %s", forms)
}

// nothing is the reader of an empty range.
func nothing() io.ReadCloser { return io.NopCloser(strings.NewReader("")) }
