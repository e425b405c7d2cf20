package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
)

const (
	eventStream = "text/event-stream"
	jsonLines   = "application/x-ndjson"
	// pulse is how often a quiet stream is checked for its pass, and kept from timing out at a proxy.
	pulse = 15 * time.Second
)

// FeedRoute returns the path that serves a log, and no other under it.
func FeedRoute(ref feeds.Ref) string {
	return escaped([]string{byFeed, ref.Feed.String(), "~" + ref.Subfeed.String()})
}

func parseFeed(x *exchange) (ref feeds.Ref, o feeds.Reading, err error) {
	segments, subfeed := x.route.segments, "default"
	if len(segments) > 2 {
		subfeed = strings.Join(segments[2:], "/")
	}
	if ref.Feed, err = feeds.ParseID(segments[1]); err != nil {
		return ref, o, err
	}
	ref.Subfeed, err = feeds.SubfeedNamed(subfeed)
	number := func(name, typed string) uint64 {
		n, bad := strconv.ParseUint(strings.TrimSpace(typed), 10, 62)
		if typed != "" && bad != nil {
			err = fmt.Errorf("%s must be a whole number, and %.40q is not", name, typed)
		}
		return n
	}
	o.From, o.Limit = number("from", x.query.Get("from")), int(number("limit", x.query.Get("limit")))
	if last := x.r.Header.Get("Last-Event-ID"); last != "" {
		o.From = number("Last-Event-ID", last) + 1
	}
	o.Follow = x.accepts(eventStream) || x.query.Has("follow") && x.query.Get("follow") != "false"
	return ref, o, err
}

// serveFeed serves /feed/ID[/subfeed]: its messages as JSON lines, or followed as server-sent events.
func (s *Server) serveFeed(x *exchange, grants []grant) error {
	ref, o, err := parseFeed(x)
	if err != nil {
		return malformed(err)
	}
	if x.grant, err = withFeed(x.r.Context(), grants, ref.Feed); err != nil {
		return err
	}
	x.set("Cache-Control", "no-store")
	x.set("Content-Type", jsonLines)
	if o.Follow {
		x.set("Content-Type", eventStream)
		x.set("X-Accel-Buffering", "no") // or nginx would hold the events back
	}
	if x.r.Method == http.MethodHead {
		return nil
	}
	ctx, end := context.WithCancelCause(x.r.Context())
	var pulsing sync.WaitGroup
	defer pulsing.Wait()
	defer end(nil)
	out := &feedWriter{x: x, events: o.Follow}
	o.Following = func() { pulsing.Go(func() { end(out.keepAlive(ctx)) }) }
	err = x.grant.Feeds.Read(ctx, ref, o, out.entries)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	} else if errors.Is(err, fault.Corrupt) {
		return refusal{http.StatusConflict, "the feed's writer has signed two entries for one position: `surety feed read` shows them"}
	}
	return err
}

// withFeed returns the first of the channels on which a feed is registered.
func withFeed(ctx context.Context, grants []grant, id feeds.ID) (grant, error) {
	for _, synced := range []bool{false, true} {
		for _, g := range grants {
			if synced {
				g.sync(ctx)
			}
			if _, err := g.Ledger.View().Feed(id); !errors.Is(err, fault.NotFound) {
				return g, err
			}
		}
	}
	return grant{}, fault.NotFound
}

type feedWriter struct {
	x      *exchange
	events bool
	mu     sync.Mutex
}

func (w *feedWriter) entries(run []feeds.Entry) error {
	var lines []byte
	for _, e := range run {
		if w.events {
			lines = fmt.Appendf(lines, "id: %d\ndata: %s\n\n", e.Position, e.Line())
		} else {
			lines = append(append(lines, e.Line()...), '\n')
		}
	}
	return w.send(lines)
}

func (w *feedWriter) send(lines []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	// A download that has begun may finish, but a stream of events never would.
	if p := w.x.grant.pass; w.events && p != nil && time.Now().After(p.expires) {
		return unauthorized("the link or token has expired")
	}
	if _, err := w.x.Write(lines); err != nil {
		return err
	}
	return w.x.flush()
}

func (w *feedWriter) keepAlive(ctx context.Context) error {
	for tick := time.Tick(pulse); ; {
		if err := w.send([]byte(":\n\n")); err != nil {
			return err
		}
		select {
		case <-tick:
		case <-ctx.Done():
			return nil
		}
	}
}
