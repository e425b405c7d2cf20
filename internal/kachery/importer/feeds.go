package importer

import (
	"bufio"
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"strings"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
)

// Entries are handed over in batches that end at this many, or this many bytes.
const (
	batchEntries = 4096
	batchBytes   = 4 << 20
)

func (r *run) feedRows(ctx context.Context) error {
	return r.database("feed", "feeds.db", func(db *sql.DB, path string) error {
		for subfeed, err := range rows(ctx, db, "SELECT DISTINCT feedId, subfeedHash FROM subfeedMessages") {
			if err != nil {
				r.damage("feed", path, err)
				break
			}
			feed, hash := string(subfeed[0]), string(subfeed[1])
			err = r.subfeed(ctx, feed, hash, func(yield func([]byte, error) bool) {
				const query = "SELECT message FROM subfeedMessages WHERE feedId = ? AND subfeedHash = ? ORDER BY position"
				for row, err := range rows(ctx, db, query, feed, hash) {
					if !yield(append(row, nil)[0], err) {
						return
					}
				}
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// feedFiles takes in the oldest layout, feeds/aa/bb/cc/F/subfeeds/aa/bb/cc/S/messages.
func (r *run) feedFiles(ctx context.Context) error {
	return r.walk(ctx, "feed", "feeds", func(path, relative string, _ fs.DirEntry) error {
		parts := strings.Split(relative, "/")
		if len(parts) != 10 || parts[4] != "subfeeds" || parts[9] != "messages" {
			return nil
		}
		return r.subfeed(ctx, parts[3], parts[8], lines(path))
	})
}

func lines(path string) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		var f *os.File
		_, err := regular(path)
		if err == nil {
			f, err = os.Open(path)
		}
		if err != nil {
			yield(nil, err)
			return
		}
		defer f.Close()
		scanner := bufio.NewScanner(f)
		scanner.Buffer(nil, 2*feeds.MaxMessage)
		for scanner.Scan() {
			if line := bytes.TrimSpace(scanner.Bytes()); len(line) > 0 && !yield(line, nil) {
				return
			}
		}
		if err := scanner.Err(); err != nil {
			yield(nil, err)
		}
	}
}

// subfeed takes in a chain of signed messages, up to the first that is bad.
func (r *run) subfeed(ctx context.Context, feed, hash string, messages iter.Seq2[[]byte, error]) error {
	name := fmt.Sprintf("feed://%.100s/~%.100s", feed, hash)
	id, err := feeds.ParseID(feed)
	if err != nil {
		return r.sift("feed", name, err)
	}
	subfeed, err := cas.ParseSHA1(hash)
	if err != nil {
		return r.sift("feed", name, err)
	}
	ref := feeds.Ref{Feed: id, Subfeed: feeds.Subfeed(subfeed)}
	held, err := r.Feeds.FeedLength(ref)
	if err != nil {
		return r.sift("feed", name, err)
	}
	got, err := r.follow(ctx, ref, held, messages)
	if errors.Is(err, fault.Invalid) && held > 0 {
		// The entries here came before the feed's key, and all are now to be signed.
		got, err = r.follow(ctx, ref, 0, messages)
	}
	if got.bad != nil {
		r.damage("feed", name, got.bad)
	}
	if got.length > 0 {
		r.Entries.Added += got.added
		r.Entries.Present += int(got.length) - got.added
		writable := r.Feeds.FeedWritable(id)
		r.Subfeeds = append(r.Subfeeds, client.ImportedFeed{URI: name, Entries: got.length, Writable: writable})
		if writable {
			r.Writable = append(r.Writable, ref)
		}
	}
	return r.sift("feed", name, err)
}

// followed is how far a chain was taken in, and what was wrong after that.
type followed struct {
	length uint64
	added  int
	bad    error
}

// follow hands over the messages that come after those held. The error is the target's.
func (r *run) follow(ctx context.Context, ref feeds.Ref, held uint64, messages iter.Seq2[[]byte, error]) (got followed, _ error) {
	c := chain{feed: ref.Feed}
	var batch []feeds.Entry
	var size, done int64
	flush := func() error {
		if len(batch) == 0 {
			return nil
		}
		added, err := r.Feeds.ImportFeed(ref, batch)
		if err != nil {
			return err
		}
		got.length, got.added = c.next, got.added+added
		batch, size, done = nil, 0, done+size
		r.Observe(client.Event{Phase: "feeds", Done: done, Total: -1})
		return ctx.Err()
	}
	for signed, bad := range c.past(held, messages) {
		var entry feeds.Entry
		if bad == nil {
			entry, bad = c.accept(signed)
		}
		if bad != nil {
			got.bad = fmt.Errorf("entry %d and those after it are left out: %w", c.next, bad)
			break
		}
		batch, size = append(batch, entry), size+int64(len(entry.Message))
		if len(batch) >= batchEntries || size >= batchBytes {
			if err := flush(); err != nil {
				return got, err
			}
		}
	}
	err := flush()
	return got, err
}
