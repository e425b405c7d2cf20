package driver

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/internal/fault"
)

const (
	maxObject     = 5 << 40 // S3's limits
	maxParts      = 10_000
	partsInFlight = 2 // beside the one that is being read
	tidyTimeout   = 10 * time.Second
)

// partSize returns the length of the part with the given index. Of a value of
// unknown size, each thousand parts are twice as long as the last.
func (s *s3) partSize(size int64, index int) int64 {
	if size < 0 {
		return s.limits.part << (index / 1000)
	}
	return max(s.limits.part, (size+maxParts-1)/maxParts)
}

// part is a piece of a value, kept so that it can be sent again.
type part struct {
	data    io.ReaderAt
	size    int64
	sha256  string // signed with the request, and checked by the server
	last    bool
	release func()
}

func (p part) reader() io.Reader { return io.NewSectionReader(p.data, 0, p.size) }

// readPart takes up to size bytes from r. They go to a temporary file if they
// are more than the usual part.
func (s *s3) readPart(r *bufio.Reader, size, expected int64) (p part, err error) {
	hash := sha256.New()
	from := io.TeeReader(io.LimitReader(r, size), hash)
	if size <= s.limits.part {
		buf := bytes.NewBuffer(make([]byte, 0, max(min(size, expected), 0)+bytes.MinRead))
		p.size, err = buf.ReadFrom(from)
		p.data, p.release = bytes.NewReader(buf.Bytes()), func() {}
	} else {
		var f *os.File
		if f, err = os.CreateTemp("", "surety-part-"); err != nil {
			return part{}, err
		}
		p.data, p.release = f, func() { f.Close() }
		if err = os.Remove(f.Name()); err == nil {
			p.size, err = io.Copy(f, from)
		}
	}
	if err == nil {
		if _, err = r.Peek(1); err == io.EOF { //nolint:errorlint // a wrapped EOF is the failure of a source, not its end
			p.last, err = true, nil
		}
	}
	if err != nil {
		p.release()
		return part{}, err
	}
	p.sha256 = hex.EncodeToString(hash.Sum(nil))
	return p, nil
}

func (s *s3) Put(ctx context.Context, key string, r io.Reader, size int64) error {
	if err := checkKey(key); err != nil {
		return err
	}
	if size > maxObject {
		return fault.Refused.Errorf("put %q: S3 takes no value over 5 TiB, and this has %d bytes", key, size)
	}
	src := bufio.NewReaderSize(&source{ctx: ctx, r: r, size: size}, 16)
	first, err := s.readPart(src, s.partSize(size, 0), size)
	if err != nil {
		return fmt.Errorf("put %q: %w", key, err)
	}
	defer first.release()
	if !first.last {
		return s.putParts(ctx, key, first, src, size)
	}
	return s.explain(ctx, "put", key, s.retry(ctx, func() error {
		_, err := s.api.PutObject(ctx, s.bucket, s.prefix+key, first.reader(), first.size, "", first.sha256,
			minio.PutObjectOptions{DisableContentSha256: true}) // it is given, not streamed
		return err
	}))
}

// putParts makes a multipart upload of first and the rest of src.
func (s *s3) putParts(ctx context.Context, key string, first part, src *bufio.Reader, size int64) error {
	if s.tidying.due() {
		s.abortAbandoned(ctx)
	}
	var id string
	err := s.retry(ctx, func() (err error) {
		id, err = s.api.NewMultipartUpload(ctx, s.bucket, s.prefix+key, minio.PutObjectOptions{})
		return err
	})
	if err != nil {
		return s.explain(ctx, "put", key, err)
	}
	parts, err := s.sendParts(ctx, key, id, first, src, size)
	if err == nil {
		err = s.explain(ctx, "put", key, s.retry(ctx, func() error {
			_, err := s.api.CompleteMultipartUpload(ctx, s.bucket, s.prefix+key, id, parts, minio.PutObjectOptions{})
			return err
		}))
	}
	if err != nil {
		// Parts take room until then. If this fails too, abortAbandoned finds them.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyTimeout)
		defer cancel()
		_ = s.retry(ctx, func() error { return s.api.AbortMultipartUpload(ctx, s.bucket, s.prefix+key, id) })
	}
	return err
}

func (s *s3) sendParts(ctx context.Context, key, id string, first part, src *bufio.Reader, size int64) ([]minio.CompletePart, error) {
	sent := make([]minio.CompletePart, maxParts)
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(partsInFlight)
	for i, next := 0, first; ; i++ {
		p := next
		g.Go(func() error {
			defer p.release()
			return s.explain(ctx, "put", key, s.retry(ctx, func() error {
				got, err := s.api.PutObjectPart(ctx, s.bucket, s.prefix+key, id, i+1, p.reader(), p.size,
					minio.PutObjectPartOptions{Sha256Hex: p.sha256, DisableContentSha256: true})
				sent[i] = minio.CompletePart{PartNumber: i + 1, ETag: got.ETag}
				return err
			}))
		})
		var err error
		switch {
		case p.last:
			return sent[:i+1], g.Wait()
		case ctx.Err() != nil:
			err = ctx.Err()
		case i+1 == maxParts:
			err = fault.Refused.Errorf("the value is longer than S3 allows")
		default:
			next, err = s.readPart(src, s.partSize(size, i+1), maxObject)
		}
		if err != nil {
			if failed := g.Wait(); failed != nil && !errors.Is(failed, context.Canceled) {
				return nil, failed
			}
			return nil, fmt.Errorf("put %q: %w", key, err)
		}
	}
}

// abortAbandoned frees what it can of the room that crashed writers took. The
// credentials may not allow that, which is no reason to refuse a value.
func (s *s3) abortAbandoned(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, tidyTimeout)
	defer cancel()
	var page minio.ListMultipartUploadsResult
	for more := true; more; more = page.IsTruncated {
		var err error
		if page, err = s.api.ListMultipartUploads(ctx, s.bucket, s.prefix, page.NextKeyMarker, page.NextUploadIDMarker, "", 1000); err != nil {
			return
		}
		for _, u := range page.Uploads {
			if !u.Initiated.IsZero() && time.Since(u.Initiated) > s.limits.abandoned {
				_ = s.api.AbortMultipartUpload(ctx, s.bucket, u.Key, u.UploadID)
			}
		}
	}
}
