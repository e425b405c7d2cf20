package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
)

// LocalOnly in place of a channel's name means this machine alone.
const LocalOnly = "*local*"

const feedsDir = "feeds"

// FeedReading shapes the reading of a feed.
type FeedReading = feeds.Reading

// nodeFeeds is what the node keeps of feeds, whatever their channel.
type nodeFeeds struct {
	opening sync.Once
	store   *feeds.Store
	writers sync.Map // feeds.ID to feeds.Writer, for the keys read so far
}

func (n *Node) feedStore() *feeds.Store {
	n.feeds.opening.Do(func() { n.feeds.store = feeds.NewStore(n.home.Path(feedsDir), n.log) })
	return n.feeds.store
}

func (f *nodeFeeds) close() error {
	if f.store == nil {
		return nil
	}
	return f.store.Close()
}

// channelFeeds is the feed service of one channel on a running node.
type channelFeeds struct{ *feeds.Service }

func (n *Node) openFeeds(c *channel, log *slog.Logger) error {
	c.feeds.Service = feeds.New(feeds.Config{Store: n.feedStore(), Net: c.net, Ledger: c.ledger, Account: n.keys.Account, Log: log})
	return nil
}

func (f *channelFeeds) run(ctx context.Context) error { return f.Run(ctx) }

// feedChannels returns the channels that the user means, narrowed to those on
// which the feed is registered if there are any. LocalOnly means only those:
// a feed that is on a channel has one history, and its holders know the end.
func (n *Node) feedChannels(on string, id feeds.ID) ([]*channel, error) {
	name := on
	if on == LocalOnly {
		name = ""
	}
	meant, err := n.matching(name)
	if err != nil {
		return nil, err
	}
	var registered []*channel
	for _, c := range meant {
		view, err := c.view()
		if err != nil {
			return nil, err
		}
		if _, err := view.Feed(id); err == nil {
			registered = append(registered, c)
		}
	}
	if len(registered) > 0 || on == LocalOnly {
		return registered, nil
	}
	return meant, nil
}

// writingChannel returns the channel to append through, or nil for none.
func (n *Node) writingChannel(on string, id feeds.ID) (*channel, error) {
	switch found, err := n.feedChannels(on, id); {
	case err != nil || len(found) == 0:
		return nil, err
	case len(found) > 1:
		return nil, fault.Invalid.Errorf("say which channel with --channel and its name or ID: %s", listChannels(found))
	default:
		return n.member(found[0].id)
	}
}

// mayShow refuses to write through c to a feed that is on another channel too,
// until the user has said to share it. A feed is one log wherever it is.
func (n *Node) mayShow(c *channel, id feeds.ID, share bool) error {
	others := slices.DeleteFunc(n.all(), func(other *channel) bool { return other == c || !other.knowsFeed(id) })
	if len(others) == 0 {
		return nil
	}
	if shared, err := n.feedStore().Shared(id, c.ledger.ID()); shared || err != nil {
		return err
	} else if !share {
		return fault.Refused.Errorf("%s is on %s, and the members of %s would read all that it has there, in every subfeed\n"+
			"make a feed of another name, or give --share-entries to show all its entries, past and future, on both", id.URI(), listChannels(others), c.name)
	}
	for _, on := range append(others, c) {
		if err := n.feedStore().Share(id, on.ledger.ID()); err != nil {
			return err
		}
	}
	return nil
}

// CreateFeed returns the account's feed of this name. On a running node it
// also puts the feed on the channel, with the entries that it has so far.
func (n *Node) CreateFeed(ctx context.Context, on, name string, o client.FeedWriteOptions) (client.Feed, error) {
	if name == "" || len(name) > maxName || !utf8.ValidString(name) {
		return client.Feed{}, fault.Invalid.Errorf("a feed's name is 1 to %d bytes of UTF-8, and %.100q is not", maxName, name)
	}
	// Systems differ in how they write an accent, and a name must give one key on all.
	w := n.writerOf([32]byte(n.keys.Phrase.Feed(norm.NFC.String(name)).Seed()))
	id := feeds.IDOf(w.Key)
	feed := client.Feed{URI: id.URI(), ID: id.String(), Name: name}
	if err := n.keepWriter(w); err != nil {
		return feed, err
	}
	if n.host == nil {
		_, err := n.matching(on)
		return feed, err
	}
	c, err := n.writingChannel(on, id)
	if err != nil || c == nil {
		return feed, err
	}
	if err := n.mayShow(c, id, o.ShareEntries); err != nil {
		return feed, err
	}
	if err := c.feeds.Register(ctx, w); err != nil {
		return feed, err
	}
	sub, _ := feeds.SubfeedNamed("default") // always valid
	sent, err := c.feeds.Append(ctx, w, sub, nil)
	if feed.Warnings = sent.Warnings; errors.Is(err, fault.Unavailable) {
		return feed, ctx.Err() // the feed exists, and its first append does the rest
	}
	return feed, err
}

// AdoptFeed keeps a key that was made elsewhere. A channel hears of the feed at its first append.
func (n *Node) AdoptFeed(seed [32]byte) (feeds.ID, error) {
	w := n.writerOf(seed)
	return feeds.IDOf(w.Key), n.keepWriter(w)
}

// AppendFeed appends JSON values next to each other. On a channel, a majority
// of the holders then has them.
func (n *Node) AppendFeed(ctx context.Context, on string, ref feeds.Ref, messages [][]byte, o client.FeedWriteOptions) (result client.FeedAppend, _ error) {
	c, err := n.writingChannel(on, ref.Feed)
	if err != nil {
		return result, err
	}
	w, err := n.recoverWriter(ctx, c, ref.Feed)
	if err != nil {
		return result, err
	}
	var done feeds.Appended
	if c == nil {
		done.Next, err = n.feedStore().Append(w.Key, ref.Subfeed, messages)
	} else if err = n.mayShow(c, ref.Feed, o.ShareEntries); err == nil {
		done, err = c.feeds.Append(ctx, w, ref.Subfeed, messages)
	}
	if err != nil {
		return result, err
	}
	return client.FeedAppend{Appended: len(messages), Next: done.Next, Warnings: done.Warnings}, nil
}

// ReadFeed passes a log's entries to emit, in batches. An empty subfeed of a
// known feed is no error.
func (n *Node) ReadFeed(ctx context.Context, on string, ref feeds.Ref, o FeedReading, emit func([]feeds.Entry) error) error {
	if o.Limit < 0 {
		return fault.Invalid.Errorf("the limit is a number of entries, or 0 for none, and %d is not", o.Limit)
	}
	var meant []*channel
	var err error
	if on != LocalOnly {
		if meant, err = n.feedChannels(on, ref.Feed); err != nil {
			return err
		}
	}
	here, err := n.feedStore().Has(ref.Feed)
	if err != nil {
		return err
	}
	here = here || n.FeedWritable(ref.Feed)
	missing := fault.NotFound.Errorf("%s is not on this machine\ncheck the URI, and that this node is in the feed's channel", ref.Feed.URI())
	begun := false
	for _, c := range meant {
		if err = n.online(); err == nil {
			err = n.belongs(c)
		}
		if err == nil {
			err = c.feeds.Read(ctx, ref, o, func(run []feeds.Entry) error {
				begun = true
				return emit(run)
			})
			if err == nil || begun || c.knowsFeed(ref.Feed) {
				return err
			}
		}
		if errors.Is(missing, fault.NotFound) {
			missing = err
		}
	}
	if !here {
		return missing
	}
	if slices.ContainsFunc(meant, func(c *channel) bool { return c.knowsFeed(ref.Feed) }) {
		if length, _ := n.FeedLength(ref); length <= o.From || o.Follow {
			return missing
		} else if o.Notice != nil {
			o.Notice(fmt.Sprintf("warning: the holders were not asked, so there may be entries beyond the %d on this machine", length))
		}
	}
	return n.feedStore().Read(ctx, ref, o, emit)
}

func (c *channel) knowsFeed(id feeds.ID) bool {
	view, err := c.view()
	if err == nil {
		_, err = view.Feed(id)
	}
	return err == nil
}

// FeedLength returns how many entries of a log are on this machine.
func (n *Node) FeedLength(ref feeds.Ref) (uint64, error) { return n.feedStore().Length(ref) }

// ImportFeed adds entries that another program signed and the caller checked.
// With the feed's key here they are signed anew, and reach a channel with the
// next append. Without, they stay on this machine. A repeat adds nothing.
func (n *Node) ImportFeed(ref feeds.Ref, entries []feeds.Entry) (added int, err error) {
	w, err := n.writer(ref.Feed)
	if err != nil && !errors.Is(err, fault.Refused) {
		return 0, err
	}
	return n.feedStore().Import(w.Key, ref, entries)
}
