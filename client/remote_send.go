package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wait"
	"github.com/surety-store/surety/internal/wire"
)

const (
	sendBuffer = 256 << 10
	// sendSilence is how long a gateway may take no bytes.
	sendSilence = time.Minute
	// resumePatience is how long a gateway that has a part, or is busy, is tried with no progress.
	resumePatience = 15 * time.Second
	// freshTries is how often one that has nothing is tried.
	freshTries = 2
	// The pause between tries doubles from firstPause to lastPause.
	firstPause = 100 * time.Millisecond
	lastPause  = 2 * time.Second
)

// send tries one gateway after another.
func (u *remoteUpload) send(ctx context.Context, token string, begun bool) (File, error) {
	var failure, last error
	for _, t := range u.targets(ctx, token, begun) {
		if last != nil {
			u.remote.notice("%s; trying %s", firstLine(last), t.gateway)
		}
		stored, err := u.sendTo(ctx, t, token)
		if source, ok := errors.AsType[*sourceError](err); ok {
			return File{}, source.error
		} else if err != nil && ctx.Err() != nil {
			return File{}, ctx.Err()
		} else if errors.Is(err, fault.Corrupt) || errors.As(err, new(channelListed)) {
			return File{}, err
		}
		if err != nil && u.askTerms(ctx) == nil && u.stored() { // only the answer was lost
			if stored, err = (wire.Stored{Holders: u.terms.Accepted}), nil; len(stored.Holders) < 2 {
				stored.Warning = "only one holder has it so far; any others copy it from there"
			}
		}
		if err == nil {
			if stored.Warning != "" {
				u.remote.notice("warning: %s", stored.Warning)
			}
			return u.file(stored.Holders), nil
		} else if statusOf(err) == http.StatusConflict {
			return File{}, err
		}
		if last = err; failure == nil || statusOf(err) != http.StatusMisdirectedRequest { // the given gateway may be no provider's
			failure = err
		}
	}
	return File{}, failure
}

// channelListed is a refusal that every provider would give.
type channelListed struct{ error }

func (e channelListed) Unwrap() error { return e.error }

func firstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}

func statusOf(err error) int {
	if p, ok := errors.AsType[*wire.Problem](err); ok {
		return p.Status
	}
	return 0
}

// sendTo goes on from the gateway's offset for as long as that grows. It starts
// over once, if the part that it went on from was of other bytes.
func (u *remoteUpload) sendTo(ctx context.Context, t target, token string) (stored wire.Stored, failure error) {
	var (
		furthest  = t.offset
		begun     = furthest > 0 // the gateway may have a part
		stuckAt   time.Time      // when the first try since it last grew failed
		restarted bool
	)
	for tries, pause := 0, firstPause; ; tries, pause = tries+1, min(2*pause, lastPause) {
		offset, err := u.offsetAt(ctx, t.gateway, token)
		// A gateway drops a part that does not match, but keeps a CAR file that seems to lack its end.
		if err == nil && !restarted && furthest > 0 && (offset == 0 || statusOf(failure) == http.StatusAccepted) {
			u.remote.notice("the part at %s is of no use; sending all of it again", t.gateway)
			restarted, offset, furthest, tries, pause = true, 0, 0, 0, firstPause
		}
		if err == nil && offset > furthest {
			furthest, tries, pause = offset, 0, firstPause
		}
		if err == nil {
			begun = offset > 0
		}
		worthWaiting := begun || statusOf(failure) == http.StatusTooManyRequests
		if tries >= freshTries && (!worthWaiting || time.Since(stuckAt) > resumePatience) {
			return stored, failure
		}
		if err != nil && fault.Of(err) != fault.Unavailable { // only a PUT is told why
			offset, err = furthest, nil
		}
		if failure = err; err == nil {
			stored, failure = u.sendFrom(ctx, t.gateway, token, offset)
			begun = true
		}
		_, ofSource := errors.AsType[*sourceError](failure)
		lacking := statusOf(failure) == http.StatusAccepted && offset > 0 && !restarted
		if ofSource || fault.Of(failure) != fault.Unavailable && !lacking || statusOf(failure) == http.StatusMisdirectedRequest {
			return stored, failure
		}
		if tries == 0 {
			stuckAt = time.Now()
		}
		if err := wait.Sleep(ctx, pause); err != nil {
			return stored, err
		}
	}
}

// sendFrom makes one request, with all the bytes from offset on.
func (u *remoteUpload) sendFrom(ctx context.Context, gateway, token string, offset int64) (wire.Stored, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(sendSilence, func() { cancel(errSilent) })
	defer silence.Stop()
	total := u.Object.Size
	if u.car {
		total = u.Object.DAGSize
	}
	var unreadable error
	body, stop := produce(func(w io.Writer) error {
		done := offset
		err := u.write(ctx, writerFunc(func(p []byte) (int, error) {
			silence.Reset(sendSilence)
			n, err := w.Write(p)
			silence.Stop() // storing and copying take as long as they take
			done += int64(n)
			u.sent.Add(int64(n))
			u.remote.tell(Event{Phase: "sending", Done: min(done, total), Total: total})
			return n, err
		}), offset)
		if silence.Stop(); err != nil && !errors.Is(err, io.ErrClosedPipe) && ctx.Err() == nil {
			unreadable = &sourceError{err}
		}
		return err
	})
	req, err := http.NewRequestWithContext(ctx, http.MethodPut, u.urlAt(gateway), body)
	if err != nil {
		stop()
		return wire.Stored{}, fault.Invalid.Errorf("%w", err)
	}
	if req.ContentLength = -1; !u.car {
		req.ContentLength = total - offset
	}
	if req.ContentLength == 0 {
		req.Body = http.NoBody
	} else {
		req.Header.Set("Expect", "100-continue") // so that a refusal is heard, and costs no bytes
	}
	req.Header.Set("Authorization", "Bearer "+token)
	req.Header.Set(wire.OffsetHeader, strconv.FormatInt(offset, 10))
	var stored wire.Stored
	resp, err := u.remote.http.Do(req)
	if err != nil {
		err = unreachable(gateway, err)
	} else {
		stored, err = decodeAnswer[wire.Stored](gateway, resp)
		if err != nil && resp.Header.Get(wire.ListHeader) == wire.ChannelList {
			err = channelListed{err}
		}
	}
	cancel(nil)
	if stop(); err == nil && stored.CID != u.Object.CID.String() {
		err = strangeAnswer(gateway, resp)
	}
	return stored, cmp.Or(unreadable, err)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }
