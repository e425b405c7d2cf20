package node

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/importer"
)

// ImportKachery takes in the kachery store at dir and, if asked, puts what it
// holds on the channel.
func (n *Node) ImportKachery(ctx context.Context, on, dir string, o client.ImportOptions, observe Observer) (client.Import, error) {
	if !filepath.IsAbs(dir) {
		return client.Import{}, fault.Invalid.Errorf("the path %q is not absolute", dir)
	}
	if sameFile(filepath.Join(dir, "sha1"), n.home.Path("sha1")) {
		return client.Import{}, fault.Invalid.Errorf("%q is this node's own store\nname kachery's folder, such as ~/kachery-storage", dir)
	}
	var c *channel
	var err error
	if o.Put {
		if c, err = n.member(on); err != nil {
			return client.Import{}, fmt.Errorf("%w; or import to this machine only, without --put", err)
		}
	}
	result, err := importer.Run(ctx, dir, importer.Target{
		Store: n.store, Mutables: n.Mutables(), Feeds: importedFeeds{n}, Scratch: n.home.Path("tmp"), Observe: observe,
	})
	if err != nil {
		return client.Import{}, err
	}
	if result.InPlace > 0 {
		observe.notice("warning: files that could not be linked into the store, as when they are on another file system or another user's: %d\n"+
			"they are read where they lie, so keep %s", result.InPlace, dir)
	}
	if o.Put {
		if result.Put, err = n.putImported(ctx, c, result, observe); err != nil {
			err = fmt.Errorf("the import is on this machine, but not all of it is on the channel: %w\nrun it again to go on", err)
		}
	}
	return result.Import, err
}

func sameFile(a, b string) bool {
	one, noOne := os.Stat(a)
	other, noOther := os.Stat(b)
	return noOne == nil && noOther == nil && os.SameFile(one, other)
}

// importedFeeds keeps adopted keys off every channel.
type importedFeeds struct{ *Node }

func (f importedFeeds) Adopt(_ context.Context, seed [32]byte) error {
	_, err := f.AdoptFeed(seed)
	return err
}

// importAtOnce is how many imported files are committed in one transaction,
// which holds that many with the longest names.
const importAtOnce = 500

// putImported uploads the files that the account's bag lacks, and counts them,
// and publishes the feeds that can be written here.
func (n *Node) putImported(ctx context.Context, c *channel, imported importer.Result, observe Observer) (int, error) {
	bag, err := n.writableBag(c, "")
	if err != nil {
		return 0, err
	}
	var due []cas.Object
	var done, total int64
	for _, object := range imported.Objects {
		if commitment, err := c.ledger.View().Commitment(bag.ID, object.CID); err != nil || len(commitment.Accepted) == 0 {
			due, total = append(due, object), total+object.Size
		}
	}
	for some := range slices.Chunk(due, importAtOnce) {
		items, err := n.ownOn(ctx, c, some)
		if err != nil {
			return 0, err
		}
		before := done
		if _, err := c.peering.Upload(ctx, bond.Commit{Bag: bag.ID, Items: items}, func(nth int, sent, _ int64) {
			if nth == 1 {
				observe.phase("putting")(before+sent, total)
			}
		}); err != nil {
			return 0, err
		}
		for _, object := range some {
			done += object.Size
		}
	}
	for _, ref := range imported.Writable {
		if _, err := n.AppendFeed(ctx, c.id, ref, nil, client.FeedWriteOptions{}); err != nil {
			return len(due), err
		}
	}
	return len(due), nil
}

// ownOn holds objects for a channel as they lie in the store, where Put would
// write them again. Only a file that lies outside is copied in.
func (n *Node) ownOn(ctx context.Context, c *channel, objects []cas.Object) ([]bond.Item, error) {
	items := make([]bond.Item, len(objects))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(hashAtOnce)
	for i, object := range objects {
		g.Go(func() error {
			held, err := n.store.Stat(object.CID)
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			hold := cas.Hold{Channel: c.id, Reason: cas.Own, Label: labelOf(held)}
			if held.Linked == "" {
				err = n.store.AddHold(object.CID, hold)
			} else {
				object, err = n.store.Put(ctx, held.Linked, cas.PutOptions{Hold: hold})
			}
			items[i] = bond.Item{Object: object, Label: hold.Label}
			return err
		})
	}
	return items, g.Wait()
}
