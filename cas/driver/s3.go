package driver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"net/http"
	"net/url"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/surety-store/surety/internal/fault"
)

const amazon = "https://s3.amazonaws.com"

// s3 keeps each value in an object, named by the prefix and its key.
type s3 struct {
	api       *minio.Core
	transport *http.Transport
	endpoint  string
	bucket    string
	prefix    string // empty, or ending in a slash
	limits    s3Limits
	tidying   chore
}

func openS3(u *url.URL) (Driver, error) {
	s := &s3{bucket: u.Host, prefix: strings.Trim(u.Path, "/"), limits: defaultS3Limits()}
	endpoint, region, err := s3Options(u)
	switch {
	case err != nil:
		return nil, err
	case s3utils.CheckValidBucketName(s.bucket) != nil || strings.Contains(s.bucket, ":"):
		return nil, fault.Invalid.Errorf("the S3 URL does not begin with a bucket's name: write s3://BUCKET/PREFIX?endpoint=URL")
	case s.prefix != "" && (!validKey(s.prefix) || len(s.prefix) == maxKey):
		return nil, fault.Invalid.Errorf("the prefix in the S3 URL is not a plain path of under %d bytes", maxKey)
	case s.prefix != "":
		s.prefix += "/"
	}
	s.endpoint = endpoint.Scheme + "://" + endpoint.Host
	keys := credentials.New(&awsCredentials{})
	if _, err := keys.GetWithContext(nil); err != nil {
		return nil, err
	}
	secure := endpoint.Scheme == "https"
	if s.transport, err = s.newTransport(secure); err != nil {
		return nil, err
	}
	s.api, err = minio.NewCore(endpoint.Host, &minio.Options{
		Creds: keys, Secure: secure, Region: region, Transport: onlyS3{s.transport},
		MaxRetries: 1, // see retry
	})
	if err != nil {
		return nil, fault.Invalid.Errorf("the endpoint in the S3 URL: %w", err)
	}
	return s, nil
}

func s3Options(u *url.URL) (endpoint *url.URL, region string, err error) {
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil || u.User != nil {
		return nil, "", fault.Invalid.Errorf("write the S3 URL as s3://BUCKET/PREFIX?endpoint=URL&region=REGION, and %s", whereCredentials)
	}
	address := amazon
	for name, values := range query {
		switch {
		case len(values) == 1 && strings.EqualFold(name, "endpoint"):
			address = values[0]
		case len(values) == 1 && strings.EqualFold(name, "region"):
			region = strings.ToLower(values[0])
		default:
			return nil, "", fault.Invalid.Errorf("an S3 URL takes endpoint and region, once each, and nothing else; %s", whereCredentials)
		}
	}
	endpoint, err = url.Parse(address)
	if err != nil || (endpoint.Scheme != "http" && endpoint.Scheme != "https") || endpoint.Host == "" ||
		endpoint.User != nil || strings.Trim(endpoint.Path, "/") != "" || endpoint.RawQuery != "" {
		return nil, "", fault.Invalid.Errorf("the endpoint in an S3 URL is a scheme and a host and no more, like https://s3.example.org:9000")
	}
	return endpoint, region, nil
}

func (s *s3) Get(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	if err := checkRange(key, offset); err != nil {
		return nil, err
	}
	if length == 0 { // HTTP has no empty range
		if _, err := s.Stat(ctx, key); err != nil {
			return nil, err
		}
		return nothing(), nil
	}
	body, _, err := s.read(ctx, key, offset, length)
	if err != nil {
		return nil, err
	}
	var r io.Reader = body
	if length > 0 {
		r = io.LimitReader(body, length)
	}
	return value{r, body, ctx, func(err error) error { return s.explain(ctx, "read", key, err) }}, nil
}

// Stat asks for one byte. The answer to a HEAD has no body, and so does not
// tell an absent key from a missing bucket.
func (s *s3) Stat(ctx context.Context, key string) (Info, error) {
	if err := checkKey(key); err != nil {
		return Info{}, err
	}
	body, size, err := s.read(ctx, key, 0, 1)
	if err != nil {
		return Info{}, err
	}
	defer body.Close()
	_, _ = io.CopyN(io.Discard, body, 2) // a drained connection is used again
	return Info{key, size}, nil
}

// read opens a range, and returns the object's size, or 0 if the range is past it.
func (s *s3) read(ctx context.Context, key string, offset, length int64) (body io.ReadCloser, size int64, err error) {
	var opts minio.GetObjectOptions
	if length > 0 && length <= math.MaxInt64-offset {
		opts.Set("Range", fmt.Sprintf("bytes=%d-%d", offset, offset+length-1))
	} else if offset > 0 {
		opts.Set("Range", fmt.Sprintf("bytes=%d-", offset))
	}
	err = s.retry(ctx, func() error {
		r, object, header, err := s.api.GetObject(ctx, s.bucket, s.prefix+key, opts)
		if answerOf(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
			body, size = nothing(), 0
			return nil
		} else if err != nil {
			return err
		}
		var first, last int64
		body, size = r, object.Size
		if got := header.Get("Content-Range"); got != "" {
			_, err = fmt.Sscanf(got, "bytes %d-%d/%d", &first, &last, &size)
		}
		if err != nil || first != offset || size < 0 {
			return errors.Join(errors.New("it did not send the range that was asked for"), r.Close())
		}
		return nil
	})
	return body, size, s.explain(ctx, "read", key, err)
}

func (s *s3) Delete(ctx context.Context, key string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	err := s.retry(ctx, func() error { return s.api.RemoveObject(ctx, s.bucket, s.prefix+key, minio.RemoveObjectOptions{}) })
	if answerOf(err).Code == minio.NoSuchKey {
		return nil
	}
	return s.explain(ctx, "delete", key, err)
}

func (s *s3) List(ctx context.Context, prefix string) iter.Seq2[Info, error] {
	return func(yield func(Info, error) bool) {
		if err := checkPrefix(prefix); err != nil {
			yield(Info{}, err)
			return
		}
		opts := minio.ListObjectsOptions{Prefix: s.prefix + prefix, Recursive: true, FetchOwner: new(false)}
		for waits := s.backoff(); ; {
			var err error
			for object := range s.api.ListObjectsIter(ctx, s.bucket, opts) {
				key, ours := strings.CutPrefix(object.Key, s.prefix)
				if err = object.Err; err == nil && (object.Key <= opts.StartAfter || !ours || !strings.HasPrefix(key, prefix)) {
					err = errors.New("its listing is out of order, or strays from the prefix")
				}
				if err != nil {
					break
				}
				// After a failure the listing resumes here, with all its tries.
				opts.StartAfter, waits = object.Key, s.backoff()
				if validKey(key) && !yield(Info{key, object.Size}, nil) {
					return
				}
			}
			if err == nil {
				err = ctx.Err() // the library ends a cancelled listing as if it were complete
			}
			if err == nil {
				return
			}
			if !waits.again(ctx, err) {
				yield(Info{}, s.explain(ctx, "list", prefix, err))
				return
			}
		}
	}
}

func (s *s3) Close() error {
	s.transport.CloseIdleConnections()
	return nil
}
