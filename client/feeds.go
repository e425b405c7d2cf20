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
	URI      string   `json:"uri"`
	ID       string   `json:"id"`
	Name     string   `json:"name"`
	Warnings []string `json:"warnings,omitempty" doc:"What the writer should know, such as of a fork"`
}

// FeedWriteOptions shape the creation of a feed, and an append.
type FeedWriteOptions struct {
	// ShareEntries lets a feed that is on another of the node's channels onto this
	// one too. Both then show all its entries, past and future.
	ShareEntries bool
}

// FeedForget is the outcome of forgetting a feed.
type FeedForget struct {
	URI         string         `json:"uri"`
	ID          string         `json:"id"`
	Conflicts   []FeedConflict `json:"conflicts,omitempty" doc:"If there are any, nothing else was dropped"`
	KeptEntries uint64         `json:"kept_entries"`
	KeptKey     bool           `json:"kept_key"`
}

// FeedConflict is the end of a subfeed that was dropped, since the holders have other entries there.
type FeedConflict struct {
	URI   string `json:"uri"`
	From  uint64 `json:"from" doc:"The first position dropped"`
	Count uint64 `json:"count"`
	Path  string `json:"path" doc:"A file on the node's machine with the messages, one a line"`
}

// PhaseFollowing is the Event.Phase of a follower that has all entries so far.
const PhaseFollowing = "following"

// FeedEntry is one message of a feed.
type FeedEntry struct {
	Position uint64          `json:"position"`
	Time     int64           `json:"time" doc:"Unix milliseconds, by the writer's clock"`
	Message  json.RawMessage `json:"message"`
}

// FeedAppend is the outcome of an append.
type FeedAppend struct {
	Appended int      `json:"appended"`
	Next     uint64   `json:"next" doc:"The position after the last entry appended"`
	Warnings []string `json:"warnings,omitempty" doc:"What the writer should know, such as of a fork"`
}

// FeedOptions shape the reading of a feed.
type FeedOptions struct {
	From   uint64 // the first position, counting from 0
	Follow bool   // wait for new entries, until the context ends
	Limit  int    // stop after this many; 0 for no limit
}

// CreateFeed returns the account's feed of this name, and registers it on the channel.
func (c *Client) CreateFeed(ctx context.Context, name string, o FeedWriteOptions) (Feed, error) {
	return call[Feed](ctx, c, request{method: http.MethodPost, route: "feeds", query: url.Values{"name": {name}, "share_entries": {strconv.FormatBool(o.ShareEntries)}}})
}

// ForgetFeed moves the node's entries that conflict with the holders' to files.
// If there are none, it drops the node's copy of the feed and its key, but
// refuses to lose the only ones. With force it drops them in any case.
func (c *Client) ForgetFeed(ctx context.Context, uri string, force bool) (FeedForget, error) {
	return call[FeedForget](ctx, c, request{method: http.MethodDelete, route: "feeds", query: url.Values{"uri": {uri}, "force": {strconv.FormatBool(force)}}})
}

// AppendFeed appends JSON values, up to 16 MiB of them, next to each other.
// It returns when a majority of the feed's holders has them on disk.
func (c *Client) AppendFeed(ctx context.Context, uri string, messages []json.RawMessage, o FeedWriteOptions) (FeedAppend, error) {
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
	return call[FeedAppend](ctx, c, request{http.MethodPost, "entries", url.Values{"uri": {uri}, "share_entries": {strconv.FormatBool(o.ShareEntries)}}, header, &body})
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
