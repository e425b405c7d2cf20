package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
)

const (
	eventStream = "text/event-stream"
	jsonLines   = "application/x-ndjson"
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
	o.Relayed = true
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
	switch {
	case x.r.Method == http.MethodHead:
	case o.Follow:
		err = s.follow(x, position{ref, o.From}, o.Limit)
	default:
		err = x.grant.Feeds.Read(x.r.Context(), ref, o, x.lines)
	}
	if errors.Is(err, fault.Corrupt) {
		return refusal{http.StatusConflict, "the feed's writer has signed two entries for one position: `surety feed read` shows them"}
	}
	return err
}

// lines sends entries as JSON lines. It holds the first back, so that an early failure is a status.
func (x *exchange) lines(run []feeds.Entry) error {
	for _, e := range run {
		x.held = append(append(x.held, e.Line()...), '\n')
	}
	if x.begun || len(x.held) > holdBack {
		return x.flush()
	}
	return nil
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
