package gateway

import (
	"context"
	"crypto/sha1"
	"errors"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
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

// sighting is where a peer said that a name leads.
type sighting struct {
	place     cas.Place
	at        time.Time
	committed bool // its root was on the ledger then
}

// alias is a claim that a stretch of a file has a SHA-1.
type alias struct {
	sha1           cas.SHA1
	file           cid.Cid
	offset, length int64
}

// errElsewhere is the end of a request that has been sent to another gateway.
var errElsewhere = errors.New("another distributor serves it")

// open finds a name on the first of the channels that has it.
func (s *Server) open(x *exchange, grants []grant, name cas.Name) (*content, error) {
	ctx := x.r.Context()
	if _, inline := cas.Inline(name.CID); inline && name.CID.Type() == cid.Raw {
		x.grant = grants[0]
		return &content{channel: x.grant.channel, named: name.CID, place: cas.Place{CID: name.CID}}, nil
	}
	onlyCached := strings.Contains(x.r.Header.Get("Cache-Control"), "only-if-cached")
	failure := error(fault.NotFound)
	for _, search := range []bool{false, true} {
		for _, g := range grants {
			c, err := s.known(g.channel, name)
			if errors.Is(err, fault.NotFound) && search && !onlyCached {
				c, err = s.sought(ctx, g.channel, name)
			}
			if err == nil {
				x.grant = g
				return c, c.admit(x, onlyCached)
			} else if errors.Is(failure, fault.NotFound) {
				failure = err
			}
		}
	}
	if onlyCached {
		return nil, errNotCached
	}
	return nil, failure
}

var errNotCached = refusal{http.StatusPreconditionFailed, "this gateway would have to fetch it"}

// known opens a name without asking anyone.
func (s *Server) known(ch *channel, name cas.Name) (*content, error) {
	c := &content{channel: ch, named: name.CID, life: s.life}
	// A shared file that has changed may still be had from others.
	if place, err := ch.Peering.Held(name); err == nil {
		if c.local, err = s.Store.Reader(place.Root.CID, ch.ID); err == nil {
			if c.place = place; !name.CID.Defined() {
				whole, _ := ch.committed(name)
				c.label = whole.Label
			}
			return c, nil
		}
	}
	if whole, ok := ch.committed(name); ok {
		o := whole.Object
		c.place, c.label, c.committed = cas.Place{Root: o, CID: o.CID, Dir: o.Dir, Length: o.Size}, whole.Label, true
		return c, nil
	}
	seen, ok := ch.sightings.Get(name.String())
	if ok {
		_, c.committed = ch.committed(cas.Name{CID: seen.place.Root.CID})
	}
	if c.place = seen.place; c.committed || ok && !seen.committed && time.Since(seen.at) < sightingLife {
		return c, nil
	}
	return nil, fault.NotFound
}

// sought opens a name that the ledger's news or a peer may know. All who want it wait for one search.
func (s *Server) sought(ctx context.Context, ch *channel, name cas.Name) (*content, error) {
	ch.sync(ctx)
	if c, err := s.known(ch, name); err == nil {
		return c, nil
	}
	for {
		var mine bool
		result, err, _ := ch.searches.Do(name.String(), func() (any, error) {
			mine = true
			return s.search(ctx, ch, name)
		})
		switch {
		case err == nil:
			seen := result.(sighting)
			return &content{channel: ch, named: name.CID, life: s.life, place: seen.place, committed: seen.committed}, nil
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
	_, seen.committed = ch.committed(cas.Name{CID: seen.place.Root.CID})
	seen.at = time.Now()
	ch.sightings.Add(name.String(), seen)
	return seen, nil
}

// hashes reads a place through the cache, and reports whether it has the SHA-1.
func (s *Server) hashes(ctx context.Context, ch *channel, sum cas.SHA1, p cas.Place) (bool, error) {
	claim := alias{sum, p.CID, p.Offset, p.Length}
	if ch.proven.Contains(claim) {
		return true, nil
	}
	c := &content{channel: ch, life: s.life, place: p}
	_, c.committed = ch.committed(cas.Name{CID: p.Root.CID})
	defer c.close()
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

// admit refuses what this gateway should not serve, though it could.
func (c *content) admit(x *exchange, onlyCached bool) error {
	if onlyCached && c.local == nil && !c.cache.Has(edge.Key{Channel: c.ID, Root: c.place.Root.CID}, c.place.CID) {
		return errNotCached
	}
	if !c.standing().distributor {
		return nil
	}
	outlets, mine, err := c.outlets()
	if err == nil && !mine {
		c.sync(x.r.Context())
		outlets, mine, err = c.outlets()
	}
	switch {
	case err != nil || mine:
		return err
	case len(outlets) == 0:
		return refusal{http.StatusMisdirectedRequest, "this distributor does not serve the bag that it lies in, and no other is live: ask another gateway of the channel"}
	}
	to := outlets[rand.N(len(outlets))].URL + x.route.portable()
	if x.route.slash {
		to += "/"
	}
	x.set("Cache-Control", "no-store")
	x.redirect(http.StatusTemporaryRedirect, to)
	return errElsewhere
}

// outlets reports whether the content is this distributor's to serve, or else who serves it.
func (c *content) outlets() (others []bond.Outlet, mine bool, _ error) {
	view := c.Ledger.View()
	all, err := view.ByCID(c.place.Root.CID)
	if err != nil || len(all) == 0 {
		return nil, true, err // a shared object is in no one's bucket
	}
	for _, commitment := range all {
		serves, operator, err := view.Distributes(c.Account, commitment.Bag)
		if err != nil || serves || !operator {
			return nil, true, err
		}
		some, err := view.Outlets(commitment.Bag)
		if err != nil {
			return nil, false, err
		}
		others = append(others, some...)
	}
	return others, false, nil
}
