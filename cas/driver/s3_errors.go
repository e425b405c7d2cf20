package driver

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/surety-store/surety/internal/fault"
)

// s3Limits are the sizes and times that tests shorten.
type s3Limits struct {
	part      int64         // the usual part, and the most of one that is held in memory
	wait      time.Duration // before the second try; it doubles five times
	stall     time.Duration // how long a connection may carry nothing
	abandoned time.Duration
}

func defaultS3Limits() s3Limits {
	return s3Limits{part: 8 << 20, wait: 200 * time.Millisecond, stall: time.Minute, abandoned: abandonedAfter}
}

// A server that throttles is alive, and is worth more patience than one that fails.
const (
	triesThrottled = 10
	triesFailing   = 4
)

// retry calls fn until it succeeds or is not worth calling again. The library's
// own retries are off: they wait a second at most, and miss a body that breaks off.
func (s *s3) retry(ctx context.Context, fn func() error) error {
	for waits := s.backoff(); ; {
		if err := fn(); err == nil {
			return ctx.Err() // with a context that has ended, the library may not have tried
		} else if !waits.again(ctx, err) {
			return err
		}
	}
}

type backoff struct {
	first              time.Duration
	throttled, failing int
}

func (s *s3) backoff() backoff { return backoff{first: s.limits.wait} }

// again reports whether to try again after err, and waits until it is time.
func (b *backoff) again(ctx context.Context, err error) bool {
	switch answer := answerOf(err); {
	case throttled(answer):
		b.throttled++
	case full(answer), errors.Is(err, fault.Refused):
		return false
	case answer.StatusCode < 300, answer.StatusCode >= 500, answer.StatusCode == http.StatusRequestTimeout,
		answer.Code == "RequestTimeout", answer.Code == "OperationAborted":
		b.failing++
	default:
		return false
	}
	if b.throttled == triesThrottled || b.failing == triesFailing {
		return false
	}
	wait := b.first << min(b.throttled+b.failing-1, 5)
	select {
	case <-time.After(wait/2 + rand.N(wait/2)):
		return true
	case <-ctx.Done():
		return false
	}
}

// answerOf returns what the server said, or the zero value if it did not answer.
func answerOf(err error) minio.ErrorResponse {
	answer, _ := errors.AsType[minio.ErrorResponse](err)
	return answer
}

func throttled(a minio.ErrorResponse) bool {
	return a.StatusCode == http.StatusTooManyRequests || a.StatusCode == http.StatusServiceUnavailable || a.Code == "SlowDown"
}

func full(a minio.ErrorResponse) bool {
	return a.StatusCode == http.StatusInsufficientStorage || a.Code == "QuotaExceeded" ||
		a.Code == "XMinioAdminBucketQuotaExceeded" || a.Code == "EntityTooLarge"
}

// errorCode matches the names of S3's errors.
var errorCode = regexp.MustCompile(`^([A-Z]+[a-z]+){1,10}$`)

// explain gives a kind to the failure of a request. Of an answer it keeps only
// the status and the code, since servers quote credentials in the rest.
func (s *s3) explain(ctx context.Context, action, key string, err error) error {
	if err == nil {
		return nil
	}
	what := fmt.Sprintf("%s %q at %s", action, "s3://"+s.bucket+"/"+s.prefix+key, s.endpoint)
	answer := answerOf(err)
	said := fmt.Sprint("HTTP ", answer.StatusCode)
	if errorCode.MatchString(answer.Code) {
		said = answer.Code
	}
	switch {
	case ctx.Err() != nil:
		return fmt.Errorf("%s: %w", what, ctx.Err())
	case errors.Is(err, fault.Refused):
		return fmt.Errorf("%s: %w", what, err)
	case answer.StatusCode == 0:
		// Not wrapped: a timeout or an EOF here is not the caller's.
		return fault.Unavailable.Errorf("%s: %s: check the endpoint and the network", what, err.Error())
	case answer.Code == minio.NoSuchKey && action == "read":
		return fault.NotFound.Errorf("%s: there is no such key", what)
	case answer.Code == minio.NoSuchBucket:
		return fault.Unavailable.Errorf("%s: there is no such bucket: make it, or correct the URL", what)
	case full(answer):
		return fault.Refused.Errorf("%s: there is no room (%s): free some, or raise the quota", what, said)
	case answer.Code == "RequestTimeTooSkewed":
		return fault.Refused.Errorf("%s: the server's clock is far from this machine's: set the clock", what)
	case answer.StatusCode/100 == 3, answer.Code == minio.AuthorizationHeaderMalformed, answer.Code == minio.InvalidRegion:
		return fault.Unavailable.Errorf("%s: the bucket is elsewhere (%s): correct the URL's region or endpoint", what, said)
	case answer.StatusCode == http.StatusUnauthorized, answer.StatusCode == http.StatusForbidden,
		answer.Code == "ExpiredToken", answer.Code == "InvalidToken":
		return fault.Refused.Errorf("%s: the credentials were refused (%s): check them and what they may do; %s", what, said, whereCredentials)
	case throttled(answer):
		return fault.Unavailable.Errorf("%s: the server stays too busy (%s): try again later", what, said)
	}
	return fault.Unavailable.Errorf("%s: the server failed (%s): try again later", what, said)
}
