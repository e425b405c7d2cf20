package gateway

import (
	"context"
	"crypto/sha1"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/edge"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// How long the cache may keep an object after a request for it: one that is
	// on the ledger, which tells of its removal, and a shared one, of which nothing does.
	committedLife = 30 * 24 * time.Hour
	sharedLife    = time.Minute
	// sightingLife is how long a peer's word stands that a shared object is on the channel.
	sightingLife = 5 * time.Second
	// maxSearches bounds the names that are sought among a channel's peers at once.
	maxSearches = 32
)

// finding is where a name leads.
type finding struct {
	place     cas.Place
	label     string
	held      bool // the store has the object
	committed bool // the object is known to be on the ledger
}

// sighting is a peer's finding.
type sighting struct {
	finding
	at time.Time
}

// dated is a finding that stands until the ledger's next block.
type dated struct {
	finding
	in *standing
}

func keyOf(name cas.Name) string { return string(name.SHA1[:]) + name.CID.KeyString() }

// alias is a claim that a stretch of a file has a SHA-1.
type alias struct {
	sha1           cas.SHA1
	file           cid.Cid
	offset, length int64
}

// open finds a name on the first of the channels that has it.
func (s *Server) open(x *exchange, grants []grant, name cas.Name) (*content, error) {
	ctx := x.r.Context()
	if _, inline := cas.Inline(name.CID); inline && name.CID.Type() == cid.Raw {
		x.grant = grants[0]
		return s.contentAt(x.grant.channel, name, finding{place: cas.Place{CID: name.CID}})
	}
	onlyCached := strings.Contains(x.r.Header.Get("Cache-Control"), "only-if-cached")
	failure := error(fault.NotFound)
	for _, search := range []bool{false, true} {
		for _, g := range grants {
			c, err := s.known(ctx, g.channel, name)
			if errors.Is(err, fault.NotFound) && search && !onlyCached {
				c, err = s.sought(ctx, g.channel, name)
			}
			if err == nil {
				err = c.clear(ctx, false, c.place.CID)
			}
			if err == nil && (!onlyCached || c.held || g.cache.Has(edge.Key{Channel: g.ID, Root: c.place.Root.CID}, c.place.CID)) {
				x.grant = g
				return c, c.direct(x)
			} else if err != nil && errors.Is(failure, fault.NotFound) {
				failure = err
			}
		}
	}
	if onlyCached && !isListed(failure) {
		return nil, refusal{http.StatusPreconditionFailed, "this gateway would have to fetch it"}
	}
	return nil, failure
}

// known opens a name without asking anyone.
func (s *Server) known(ctx context.Context, ch *channel, name cas.Name) (*content, error) {
	if err := ch.Peering.Lists().CheckName(name); err != nil {
		return nil, err
	}
	key, now := keyOf(name), ch.standing()
	if f, ok := ch.recent.Get(key); ok && f.in == now {
		if c, err := s.contentAt(ch, name, f.finding); err == nil {
			return c, nil
		}
	}
	whole, committed := ch.commitment(name)
	// What the store cannot give, such as a shared file that has changed, others may.
	if place, err := ch.Peering.Held(ctx, name); isListed(err) && !committed {
		return nil, err
	} else if err == nil {
		f := finding{place: place, label: whole.Label, held: true}
		if c, err := s.contentAt(ch, name, f); err == nil {
			ch.recent.Add(key, dated{f, now})
			return c, nil
		}
	}
	o := whole.Object
	f := finding{place: cas.Place{Root: o, CID: o.CID, Dir: o.Dir, Length: o.Size}, label: whole.Label, committed: true}
	if !committed {
		seen, ok := ch.sightings.Get(key)
		if f = seen.finding; ok {
			_, f.committed = ch.commitment(cas.Name{CID: f.place.Root.CID})
		}
		if !ok || !f.committed && (seen.committed || time.Since(seen.at) > sightingLife) {
			return nil, fault.NotFound
		}
	}
	if f.committed {
		ch.recent.Add(key, dated{f, now})
	}
	return s.contentAt(ch, name, f)
}

func (s *Server) contentAt(ch *channel, name cas.Name, f finding) (c *content, err error) {
	c = &content{channel: ch, named: name.CID, finding: f, life: s.life}
	if f.held {
		c.local, err = s.Store.Reader(f.place.Root.CID, ch.ID)
	}
	return c, err
}

// sought opens a name that the ledger's news or a peer may know. All who want it wait for one search.
func (s *Server) sought(ctx context.Context, ch *channel, name cas.Name) (*content, error) {
	ch.sync(ctx)
	if c, err := s.known(ctx, ch, name); err == nil || isListed(err) {
		return c, err
	}
	for {
		var mine bool
		result, err, _ := ch.searches.Do(keyOf(name), func() (any, error) {
			mine = true
			return s.search(ctx, ch, name)
		})
		switch {
		case err == nil:
			return s.contentAt(ch, name, result.(sighting).finding)
		case ctx.Err() != nil:
			return nil, errStopping
		case mine || !errors.Is(err, context.Canceled): // a search ends with the request that began it
			return nil, err
		}
	}
}

func (s *Server) search(ctx context.Context, ch *channel, name cas.Name) (seen sighting, err error) {
	if err := ch.searching.Acquire(ctx, 1); err != nil {
		return seen, err
	}
	defer ch.searching.Release(1)
	seen.place, err = ch.Peering.Find(ctx, name, func(p cas.Place) (bool, error) {
		// A whole file takes long, and keeps no other name from being found meanwhile.
		ch.searching.Release(1)
		defer func() { _ = ch.searching.Acquire(context.WithoutCancel(ctx), 1) }()
		return s.hashes(ctx, ch, name.SHA1, p)
	})
	if ctx.Err() != nil {
		return seen, ctx.Err()
	} else if err != nil {
		return seen, err
	}
	_, seen.committed = ch.commitment(cas.Name{CID: seen.place.Root.CID})
	seen.at = time.Now()
	ch.sightings.Add(keyOf(name), seen)
	return seen, nil
}

// hashes reads a place through the cache, and reports whether it has the SHA-1.
func (s *Server) hashes(ctx context.Context, ch *channel, sum cas.SHA1, p cas.Place) (bool, error) {
	claim := alias{sum, p.CID, p.Offset, p.Length}
	if ch.proven.Contains(claim) {
		return true, nil
	}
	c := &content{channel: ch, life: s.life, finding: finding{place: p}}
	_, c.committed = ch.commitment(cas.Name{CID: p.Root.CID})
	defer c.close()
	if err := c.clear(ctx, false, p.CID); err != nil {
		return false, err
	}
	info, err := cas.Inspect(ctx, c, p.CID)
	if err == nil && (info.Dir || info.Symlink || info.Size > p.Root.Size || p.Offset+p.Length > info.Size) {
		return false, nil
	}
	h := sha1.New()
	if err == nil {
		err = cas.Read(ctx, c, p.CID, p.Offset, p.Offset+p.Length, h)
	}
	if err != nil || cas.SHA1(h.Sum(nil)) != sum {
		return false, err
	}
	ch.proven.Add(claim, true)
	return true, nil
}
