package gateway

import (
	"context"
	"errors"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/edge"
	"github.com/surety-store/surety/peering"
)

// clearance is what a request reads, and the version of the blacklists that allowed it.
type clearance struct {
	way     []cid.Cid // from the content's name down to what is served
	all     bool      // what lies under that is served too
	version uint64
}

func isListed(err error) bool { return errors.As(err, new(*peering.ListedError)) }

// clear refuses what the blacklists keep this gateway from serving. It
// remembers the request, so that an entry made later ends the response.
func (c *content) clear(ctx context.Context, all bool, way ...cid.Cid) error {
	lists := c.Peering.Lists()
	now := &clearance{way, all, lists.Version()}
	if now.version != 0 {
		for _, id := range way {
			if err := lists.CheckCID(id); err != nil {
				return err
			}
		}
		if err := c.Peering.Screen(ctx, c.place.Root, way[len(way)-1], all); err != nil {
			return err
		}
	}
	c.cleared.Store(now)
	return nil
}

// stillClear is called before each block is read.
func (c *content) stillClear(ctx context.Context, block cid.Cid) error {
	lists := c.Peering.Lists()
	version := lists.Version()
	if version == 0 {
		return nil
	}
	if last := c.cleared.Load(); last != nil && last.version != version {
		if err := c.clear(ctx, last.all, last.way...); err != nil {
			return err
		}
	}
	return lists.CheckCID(block)
}

// wantsAll reports whether a request is for everything under its path.
func wantsAll(x *exchange) bool {
	format, scope := x.query.Get("format"), x.query.Get("dag-scope")
	tar, car := format == "tar" || format == "" && x.accepts("x-tar"), format == "car" || format == "" && x.accepts("ipld.car")
	return tar || car && scope != "block" && scope != "entity"
}

// clearForIPFS refuses before Boxo begins, which answers HEAD and conditional requests without reading.
func (s *Server) clearForIPFS(x *exchange, c *content, path []string) error {
	ctx := x.r.Context()
	if c.Peering.Lists().Version() == 0 {
		return nil
	}
	t, err := s.resolve(ctx, c, path)
	if err == nil {
		return c.clear(ctx, wantsAll(x), t.way...)
	} else if isListed(err) {
		return err
	}
	return nil // Boxo says what is wrong with the path, and each block that it reads is screened
}

// dropListed empties the caches of each object that the blacklists touch. The
// rest of a tree is fetched anew when it is asked for.
func (c *channel) dropListed(ctx context.Context) {
	if c.Peering.Lists().Version() == 0 {
		return
	}
	c.hot.Purge()
	for _, key := range c.cache.Keys() {
		if key.Channel == c.ID && ctx.Err() == nil {
			c.dropIfListed(ctx, key)
		}
	}
}

func (c *channel) dropIfListed(ctx context.Context, key edge.Key) {
	whole, _ := c.commitment(cas.Name{CID: key.Root})
	root := whole.Object
	root.CID = key.Root // of a shared object, no more is known
	if isListed(c.Peering.Screen(ctx, root, root.CID, false)) {
		c.cache.Drop(key, true)
	} else if isListed(c.Peering.Screen(ctx, root, root.CID, true)) {
		c.cache.Empty(key)
	}
}
