package node

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"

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

func (f importedFeeds) Adopt(ctx context.Context, seed [32]byte) error {
	_, err := f.AdoptFeed(ctx, LocalOnly, seed)
	return err
}

// putImported uploads the files that the account's bag lacks, and counts them,
// and publishes the feeds that can be written here.
func (n *Node) putImported(ctx context.Context, c *channel, imported importer.Result, observe Observer) (int, error) {
	view, bag, err := n.bagOn(c)
	if err != nil {
		return 0, err
	}
	var due []cas.Object
	var total int64
	for _, object := range imported.Objects {
		if commitment, err := view.Commitment(bag, object.CID); err != nil || len(commitment.Accepted) == 0 {
			due, total = append(due, object), total+object.Size
		}
	}
	var done atomic.Int64
	g, putting := errgroup.WithContext(ctx)
	g.SetLimit(transfersAtOnce)
	for _, object := range due {
		g.Go(func() error {
			if err := putting.Err(); err != nil {
				return err
			}
			var counted atomic.Int64
			return n.putStored(putting, c, object, func(now int64) {
				observe.phase("putting")(done.Add(now-counted.Swap(now)), total)
			})
		})
	}
	if err := g.Wait(); err != nil {
		return 0, err
	}
	for _, ref := range imported.Writable {
		if _, err := n.AppendFeed(ctx, c.id, ref, nil); err != nil {
			return len(due), err
		}
	}
	return len(due), nil
}

// putStored uploads an object as it lies in the store, where Put would write
// it again. Only a file that lies outside is copied in.
func (n *Node) putStored(ctx context.Context, c *channel, object cas.Object, progress func(done int64)) error {
	held, err := n.store.Stat(object.CID)
	if err != nil {
		return err
	}
	hold := cas.Hold{Channel: c.id, Reason: cas.Own, Label: labelOf(held)}
	if held.Linked == "" {
		err = n.store.AddHold(object.CID, hold)
	} else {
		object, err = n.store.Put(ctx, held.Linked, cas.PutOptions{Hold: hold})
	}
	if err != nil {
		return err
	}
	_, err = c.peering.Upload(ctx, 0, []bond.Item{{Object: object, Label: hold.Label}}, func(nth int, done, _ int64) {
		if nth == 1 {
			progress(done)
		}
	})
	return err
}
