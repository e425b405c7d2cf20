package gateway

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/meter"
)

// sandbox gives a page an origin that it shares with nothing: it has no cookies
// and no storage, and cannot script another page of the gateway.
const sandbox = "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads allow-pointer-lock"

const methods = "GET, HEAD, OPTIONS, POST, PUT, PATCH"

// always are the headers of every response. No credentials are ever sent by a
// browser on its own, so any origin may read what it has the right to ask for.
var always = http.Header{
	"Access-Control-Allow-Origin":   {"*"},
	"Access-Control-Allow-Methods":  {methods},
	"Access-Control-Allow-Headers":  {"Authorization, Cache-Control, Content-Range, Content-Type, If-Match, If-None-Match, If-Range, Last-Event-ID, Range, Upload-Length, Upload-Offset, User-Agent, X-Requested-With"},
	"Access-Control-Expose-Headers": {"Accept-Ranges, Content-Disposition, Content-Length, Content-Range, Etag, Ipfs-Uri, Upload-Blacklist, Upload-Length, Upload-Offset, X-Chunked-Output, X-Ipfs-Path, X-Ipfs-Roots, X-Stream-Output"},
	"Content-Security-Policy":       {sandbox},
	"Referrer-Policy":               {"no-referrer"}, // a link is a secret
	"X-Content-Type-Options":        {"nosniff"},
}

// exchange is a request and its response. The response begins only with its first
// byte, so that until then a failure can still be a status.
type exchange struct {
	w     http.ResponseWriter
	r     *http.Request
	query url.Values
	route route
	// grant is what admitted the request, once its channel is known.
	grant     grant
	anonymous bool // it counts toward maxAnonymous

	status int
	held   []byte // to go out before the next write
	begun  bool
	// renewed is when the deadline for writing was last moved.
	renewed time.Time
}

func newExchange(w http.ResponseWriter, r *http.Request) *exchange {
	x := &exchange{w: w, r: r}
	if x.reset(); r.URL.RawQuery != "" {
		x.query = r.URL.Query()
	}
	return x
}

// reset takes back a response that has not begun.
func (x *exchange) reset() {
	clear(x.w.Header())
	maps.Copy(x.w.Header(), always)
	x.status, x.held = http.StatusOK, nil
}

func (x *exchange) set(key, value string) { x.w.Header()[key] = []string{value} }

func (x *exchange) accepts(kind string) bool {
	for _, accept := range x.r.Header["Accept"] {
		if strings.Contains(strings.ToLower(accept), kind) {
			return true
		}
	}
	return false
}

// cacheable sets Cache-Control. What took a token or a link is for no shared cache.
func (x *exchange) cacheable(control string) {
	if x.grant.private {
		control = "private, " + strings.TrimPrefix(control, "public, ")
		x.set("Vary", "Accept, Authorization") // or a browser would show it to a page that has no token
	}
	x.set("Cache-Control", control)
}

// begin sends the status, if it has not gone out, and what is held, for which no one pays.
func (x *exchange) begin() {
	if now := time.Now(); now.Sub(x.renewed) > time.Second {
		x.renewed = now
		_ = http.NewResponseController(x.w).SetWriteDeadline(now.Add(stallTimeout)) // both protocols have it
	}
	if !x.begun {
		x.begun = true
		x.w.WriteHeader(x.status)
	}
	if len(x.held) > 0 {
		_, _ = x.w.Write(x.held) // the next write fails too
		x.held = x.held[:0]
	}
}

// reader returns whom the body counts for. That of a redirect or an error is free.
func (x *exchange) reader() meter.Reader {
	if x.status >= http.StatusMultipleChoices || x.r.Method == http.MethodHead {
		return meter.Reader{}
	}
	return x.grant.reader()
}

// ready is called before each write, so that a revocation ends a response. It
// refuses a body whose known length cannot be paid for, and sends what is held.
func (x *exchange) ready() error {
	if err := x.grant.holds(); err != nil {
		return err
	}
	if !x.begun && x.grant.pass != nil {
		length, _ := strconv.ParseInt(x.w.Header().Get("Content-Length"), 10, 64) // 0 if it is unknown
		if err := x.reader().Affords(x.r.Context(), length); err != nil {
			return err
		}
	}
	held := x.held
	if x.held = x.held[:0]; len(held) == 0 {
		return nil
	}
	_, err := x.reader().Write(x.r.Context(), body{x}, held)
	return err
}

// body writes what the meter has let through.
type body struct{ x *exchange }

func (b body) Write(p []byte) (int, error) {
	b.x.begin()
	return b.x.w.Write(p)
}

func (x *exchange) Write(p []byte) (int, error) {
	if err := x.ready(); err != nil {
		return 0, err
	}
	return x.reader().Write(x.r.Context(), body{x}, p)
}

// ReadFrom lets the kernel send a stretch of a file, as io.CopyN gives it.
func (x *exchange) ReadFrom(r io.Reader) (int64, error) {
	stretch, limited := r.(*io.LimitedReader)
	if !limited {
		return io.Copy(struct{ io.Writer }{x}, r)
	} else if err := x.ready(); err != nil {
		return 0, err
	}
	return x.reader().Send(x.r.Context(), stretch.N, func(piece int64) (int64, error) {
		x.begin()
		n, err := io.Copy(x.w, io.LimitReader(stretch.R, piece)) // sendfile sees through one limit only
		stretch.N -= n
		return n, err
	})
}

// finish sends what is left of a response that has succeeded.
func (x *exchange) finish() error {
	if !x.begun || len(x.held) > 0 {
		if err := x.ready(); err != nil {
			return err
		}
	}
	x.begin()
	return nil
}

func (x *exchange) flush() error {
	if err := x.ready(); err != nil {
		return err
	}
	x.begin()
	return http.NewResponseController(x.w).Flush()
}

// refusal is an answer that is no success, in words that anyone may read.
type refusal struct {
	status int
	text   string
}

func (r refusal) Error() string { return r.text }

func (r refusal) HTTPStatus() int { return r.status }

// statusError is an error that knows its status, and whose words anyone may read.
type statusError interface {
	error
	HTTPStatus() int
}

// refusalFor describes a failure. Others' words stay in the log, since they name
// this machine's paths and the channel's nodes.
func refusalFor(err error) refusal {
	if e, ok := errors.AsType[statusError](err); ok {
		return refusal{e.HTTPStatus(), e.Error()}
	}
	switch fault.Of(err) {
	case fault.NotFound:
		return refusal{http.StatusNotFound, "there is nothing of that name here"}
	case fault.Refused:
		return refusal{http.StatusServiceUnavailable, "its holders refuse it to this gateway: the gateway's log says why"}
	case fault.Unavailable:
		return refusal{http.StatusServiceUnavailable, "its holders cannot be reached now: try again later"}
	case fault.Corrupt:
		return refusal{http.StatusServiceUnavailable, "no good copy can be reached now: try again later"}
	case fault.Invalid:
		return refusal{http.StatusUnprocessableEntity, "what is stored under that name is not well formed"}
	}
	return refusal{http.StatusInternalServerError, "the gateway failed: its log says why"}
}

// fail answers with err, or breaks off a response that has begun, so that it
// cannot pass for a whole one.
func (x *exchange) fail(err error) {
	if x.begun {
		x.abort()
	}
	r, size := refusalFor(err), x.w.Header().Get("Content-Range")
	x.reset()
	x.set("Cache-Control", "no-store")
	x.set("Content-Type", "text/plain; charset=utf-8")
	switch r.status {
	case http.StatusUnauthorized:
		x.set("Www-Authenticate", "Bearer")
	case http.StatusRequestedRangeNotSatisfiable:
		x.set("Content-Range", size)
	case http.StatusMethodNotAllowed:
		x.set("Allow", methods)
	case http.StatusTooManyRequests:
		x.set("Connection", "close") // connections are limited too
		fallthrough
	case http.StatusServiceUnavailable:
		x.set("Retry-After", "5")
	}
	x.status, x.held = r.status, []byte(r.text+"\n")
	x.begin()
}

// redirect keeps the query.
func (x *exchange) redirect(status int, to string) {
	if x.r.URL.RawQuery != "" {
		to += "?" + x.r.URL.RawQuery
	}
	x.set("Location", to)
	x.status = status
}
