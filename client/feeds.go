package client

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
)

// Feed is a signed log that this account writes.
type Feed struct {
	URI  string `json:"uri"`
	ID   string `json:"id"`
	Name string `json:"name,omitempty"`
}

// FeedEntry is one message of a feed.
type FeedEntry struct {
	Position uint64          `json:"position"`
	Time     int64           `json:"time" doc:"Unix milliseconds, by the writer's clock"`
	Message  json.RawMessage `json:"message"`
}

// FeedAppend is the outcome of an append.
type FeedAppend struct {
	Appended int    `json:"appended"`
	Next     uint64 `json:"next" doc:"The position after the last entry appended"`
	Fork     string `json:"fork,omitempty" doc:"Describes an earlier fork of the log, if one is known"`
}

// FeedOptions shape the reading of a feed.
type FeedOptions struct {
	From   uint64 // the first position, counting from 0
	Follow bool   // wait for new entries, until the context ends
	Limit  int    // stop after this many; 0 for no limit
}

// CreateFeed returns the account's feed of this name, and registers it on the channel.
func (c *Client) CreateFeed(ctx context.Context, name string) (Feed, error) {
	return call[Feed](ctx, c, request{method: http.MethodPost, route: "feeds", query: url.Values{"name": {name}}})
}

// ForgetFeed drops the node's own copy of a feed, and its key. Holders keep theirs.
func (c *Client) ForgetFeed(ctx context.Context, uri string) (Feed, error) {
	return call[Feed](ctx, c, request{method: http.MethodDelete, route: "feeds", query: url.Values{"uri": {uri}}})
}

// AppendFeed appends JSON values, up to 16 MiB of them, next to each other.
// It returns when a majority of the feed's holders has them on disk.
func (c *Client) AppendFeed(ctx context.Context, uri string, messages ...json.RawMessage) (FeedAppend, error) {
	var body bytes.Buffer
	for i, m := range messages {
		if len(bytes.TrimSpace(m)) == 0 || bytes.IndexByte(m, '\n') >= 0 {
			if err := json.Compact(&body, m); err != nil {
				return FeedAppend{}, fault.Invalid.Errorf("message %d is not JSON: %w", i+1, err)
			}
		} else {
			body.Write(m)
		}
		body.WriteByte('\n')
	}
	header := http.Header{"Content-Type": {wire.Lines}}
	return call[FeedAppend](ctx, c, request{http.MethodPost, "entries", url.Values{"uri": {uri}}, header, &body})
}

// ReadFeed passes a feed's entries to emit, checked and in order, as many at
// once as have arrived.
func (c *Client) ReadFeed(ctx context.Context, uri string, o FeedOptions, emit func([]FeedEntry) error) error {
	const mostAtOnce = 256
	resp, err := c.send(ctx, request{method: http.MethodGet, route: "entries", query: url.Values{
		"uri": {uri}, "from": {strconv.FormatUint(o.From, 10)}, "follow": {strconv.FormatBool(o.Follow)}, "limit": {strconv.Itoa(o.Limit)},
	}})
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	r := bufio.NewReaderSize(resp.Body, 64<<10)
	var entries []FeedEntry
	for {
		raw, err := r.ReadBytes('\n')
		entry, isEntry := parseEntry(raw)
		if isEntry {
			entries = append(entries, entry)
		}
		if len(entries) > 0 && (!isEntry || r.Buffered() == 0 || len(entries) == mostAtOnce) {
			if err := emit(entries); err != nil {
				return err
			}
			entries = nil
		}
		if err != nil {
			return c.broken(ctx, err)
		} else if isEntry {
			continue
		}
		var line wire.Line[Event, struct{}]
		switch err := json.Unmarshal(raw, &line); {
		case err != nil:
			return fmt.Errorf("the node's answer is malformed: %w", err)
		case line.Error != nil:
			return line.Error
		case line.Result != nil:
			return nil
		case line.Event != nil && c.observe != nil:
			c.observe(*line.Event)
		}
	}
}

// parseEntry cuts an entry's line apart, so that its message is not parsed again.
func parseEntry(line []byte) (e FeedEntry, ok bool) {
	line, starts := bytes.CutPrefix(line, []byte(`{"position":`))
	line, ends := bytes.CutSuffix(line, []byte("}\n"))
	position, line, _ := bytes.Cut(line, []byte(`,"time":`))
	time, message, whole := bytes.Cut(line, []byte(`,"message":`))
	var badPosition, badTime error
	e.Position, badPosition = strconv.ParseUint(string(position), 10, 64)
	e.Time, badTime = strconv.ParseInt(string(time), 10, 64)
	e.Message = message
	return e, starts && ends && whole && badPosition == nil && badTime == nil
}
