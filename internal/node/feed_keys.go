package node

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// feedKeysDir has a file for each feed that this home writes: its seed, in hex.
const feedKeysDir = "keys/feeds"

func (n *Node) writerOf(seed [32]byte) feeds.Writer {
	key := ed25519.NewKeyFromSeed(seed[:])
	return feeds.Writer{Key: key, Sealed: n.keys.Phrase.MaskFeed(feeds.IDOf(key), seed)}
}

// FeedWritable reports whether this home has the feed's key.
func (n *Node) FeedWritable(id feeds.ID) bool {
	_, err := n.writer(id)
	return err == nil
}

// RecoverFeedKey fetches the key of one of this account's feeds from its
// holders, if the home lacks it, and then is FeedWritable.
func (n *Node) RecoverFeedKey(ctx context.Context, id feeds.ID) bool {
	for _, c := range n.all() {
		if n.FeedWritable(id) || n.online() != nil {
			break
		}
		view, err := c.view()
		if err != nil {
			continue
		}
		me, noMember := view.Member(n.account)
		if feed, err := view.Feed(id); err == nil && noMember == nil && feed.Bag == me.Bag {
			_, _ = n.recoverWriter(ctx, c, id) // an append says why not
		}
	}
	return n.FeedWritable(id)
}

// writer returns a key that is in the home, or fault.Refused.
func (n *Node) writer(id feeds.ID) (feeds.Writer, error) {
	if w, ok := n.feeds.writers.Load(id); ok {
		return w.(feeds.Writer), nil
	}
	path := n.home.Path(feedKeysDir, id.String())
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return feeds.Writer{}, fault.Refused.Errorf("this home does not have the key of %s, so it can only read it\nif the feed is this account's, give `surety feed create` its name", id.URI())
	} else if err != nil {
		return feeds.Writer{}, err
	}
	if seed, _ := hex.DecodeString(strings.TrimSpace(text.Decode(data))); len(seed) == ed25519.SeedSize {
		if w := n.writerOf([32]byte(seed)); feeds.IDOf(w.Key) == id {
			n.feeds.writers.Store(id, w)
			return w, nil
		}
	}
	return feeds.Writer{}, fault.Corrupt.Errorf("%s is damaged\ndelete it, and give `surety feed create` the feed's name", path)
}

// recoverWriter is writer, but turns to the holders on c, which may be nil,
// for a key that this account left with them.
func (n *Node) recoverWriter(ctx context.Context, c *channel, id feeds.ID) (feeds.Writer, error) {
	w, lacking := n.writer(id)
	if c == nil || !errors.Is(lacking, fault.Refused) {
		return w, lacking
	}
	sealed, err := c.feeds.Sealed(ctx, id)
	if err != nil && !errors.Is(err, fault.NotFound) {
		return w, err
	}
	for _, masked := range sealed {
		if w := n.writerOf(n.keys.Phrase.MaskFeed(id, masked)); feeds.IDOf(w.Key) == id {
			return w, n.keepWriter(w)
		}
	}
	return w, lacking
}

func (n *Node) keepWriter(w feeds.Writer) error {
	id := feeds.IDOf(w.Key)
	if n.FeedWritable(id) {
		return nil
	}
	if err := durable.MkdirAll(n.home.Path(feedKeysDir), 0o700); err != nil {
		return err
	}
	return durable.WriteFile(n.home.Path(feedKeysDir, id.String()), []byte(hex.EncodeToString(w.Key.Seed())+"\n"), 0o600)
}

func (n *Node) dropWriter(id feeds.ID) error {
	defer n.feeds.writers.Delete(id)
	if err := os.Remove(n.home.Path(feedKeysDir, id.String())); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return durable.SyncDir(n.home.Path(feedKeysDir))
}
