package api

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/internal/wire"
)

// maxAppend bounds the body of one append.
const maxAppend = 16 << 20

type creatingFeed struct {
	OnChannel
	SharingEntries
	Name string `query:"name"`
}

// SharingEntries is the query of a write that may put a feed on a second channel.
type SharingEntries struct {
	Share bool `query:"share_entries" doc:"Show all the feed's entries on this channel, though it is on another"`
}

type appendingFeed struct {
	OnURI
	SharingEntries
}

type forgettingFeed struct {
	OnURI
	Force bool `query:"force" doc:"Drop the whole copy and the key, even if they are the only ones"`
}

type readingFeed struct {
	OnURI
	From   uint64 `query:"from"`
	Follow bool   `query:"follow"`
	Limit  int    `query:"limit" doc:"0 for no limit"`
}

func (s *Server) routeFeeds(api *routes) {
	quick(api, "POST feeds", "Create a feed", func(ctx context.Context, in *creatingFeed) (client.Feed, error) {
		return s.node.CreateFeed(ctx, in.Channel, in.Name, client.FeedWriteOptions{ShareEntries: in.Share})
	})
	quick(api, "DELETE feeds", "Drop a feed's conflicting entries, or else this node's copy and key", func(ctx context.Context, in *forgettingFeed) (client.FeedForget, error) {
		ref, err := feeds.ParseURI(in.URI)
		if err != nil {
			return client.FeedForget{}, err
		}
		return s.node.ForgetFeed(ctx, ref.Feed, in.Force)
	})
	long(api, "POST entries", "Append the body's JSON values, one a line, to a feed", s.appendEntries)
	raw(api, "GET entries", "Read or follow a feed", s.readEntries)
}

func (s *Server) appendEntries(w work, in *appendingFeed) (result client.FeedAppend, _ error) {
	body, err := io.ReadAll(io.LimitReader(w.body, maxAppend+1))
	if err != nil {
		return result, err
	} else if len(body) > maxAppend {
		return result, fault.Invalid.Errorf("one append takes up to %d MiB; nothing was appended", maxAppend>>20)
	}
	ref, err := feeds.ParseURI(in.URI)
	if err != nil {
		return result, err
	}
	var messages [][]byte
	for line := range bytes.Lines(bytes.TrimPrefix(body, []byte("\ufeff"))) {
		if line = bytes.Trim(line, " \t\r\n"); len(line) > 0 {
			messages = append(messages, line)
		}
	}
	return s.node.AppendFeed(w.ctx, in.Channel, ref, messages, client.FeedWriteOptions{ShareEntries: in.Share})
}

// readEntries sends a line for each entry, among the lines of a long request.
func (s *Server) readEntries(w http.ResponseWriter, r *http.Request, in *readingFeed) {
	lines := &lineWriter[struct{}]{w: w}
	o := node.FeedReading{From: in.From, Follow: in.Follow, Limit: in.Limit, Notice: func(text string) { lines.event(client.Event{Notice: text}) }}
	o.Following = func() { lines.event(client.Event{Phase: client.PhaseFollowing}) }
	var buf []byte
	ref, err := feeds.ParseURI(in.URI)
	if err == nil {
		err = s.node.ReadFeed(r.Context(), in.Channel, ref, o, func(run []feeds.Entry) error {
			buf = buf[:0]
			for _, e := range run {
				buf = fmt.Appendf(buf, `{"position":%d,"time":%d,"message":`, e.Position, e.Time)
				buf = append(append(buf, e.Line()...), "}\n"...)
			}
			if !lines.begun { // notices come from this goroutine too
				w.Header().Set("Content-Type", wire.Lines)
				lines.begun = true
			}
			if _, err := w.Write(buf); err != nil {
				return err
			}
			return http.NewResponseController(w).Flush()
		})
	}
	switch {
	case err == nil:
		lines.write(wire.Line[client.Event, struct{}]{Result: &struct{}{}})
	case lines.started():
		lines.write(wire.Line[client.Event, struct{}]{Error: problem(r.Context(), err)})
	default:
		writeProblem(w, problem(r.Context(), err))
	}
}
