package cas

import (
	"cmp"
	"context"
	"os"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/internal/fault"
)

// Locate finds a name among the objects with a hold on channel, or on any for
// AnyChannel. It finds roots, files and folders in trees, pages and manifests,
// and prefers a whole object to a part of one. The error is fault.NotFound if
// there is none. If the name leads only to a shared file that has changed or
// gone, the error is fault.Corrupt and the Place is still returned, so that
// its Root can be released.
func (s *Store) Locate(n Name, channel string) (Place, error) { return s.LocateIf(n, channel, nil) }

// A Filter returns why a place will not do. A nil one takes any.
type Filter func(Place) error

func (f Filter) check(p Place) error {
	if f == nil {
		return nil
	}
	return f(p)
}

// LocateIf is Locate among the places that filter takes. If it has turned all
// down, the error is the filter's.
func (s *Store) LocateIf(n Name, channel string, filter Filter) (Place, error) {
	for {
		// A search can miss an object that gets a new set under its hands.
		before := s.replacements()
		if p, err := s.locate(n, channel, filter); fault.Of(err) != fault.NotFound || s.replacements() == before {
			return p, err
		}
	}
}

func (s *Store) replacements() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.replaced
}

func (s *Store) locate(n Name, channel string, filter Filter) (Place, error) {
	l := locator{s: s, channel: channel, filter: filter}
	var err error
	if n.CID.Defined() {
		if err = l.byCID(n.CID, n.Path); err == nil && !l.found && l.flaw == nil {
			err = l.byCID(otherVersion(n.CID), n.Path)
		}
	} else {
		err = l.bySHA1(n.SHA1)
	}
	switch {
	case err != nil:
		return Place{}, err
	case l.found:
		return l.place, nil
	case l.flaw != nil:
		return l.place, l.flaw
	}
	n.Label, n.Manifest = "", SHA1{}
	return Place{}, fault.NotFound.Errorf("%q is not in the store", n)
}

// otherVersion returns the CIDv1 of a CIDv0 and the reverse, or cid.Undef.
func otherVersion(id cid.Cid) cid.Cid {
	switch p := id.Prefix(); {
	case p.Version == 0:
		return cid.NewCidV1(cid.DagProtobuf, id.Hash())
	case p.Codec == cid.DagProtobuf && p.MhType == multihash.SHA2_256 && p.MhLength == 32:
		return cid.NewCidV0(id.Hash())
	}
	return cid.Undef
}

// locator tries the objects that may contain a name until one does.
type locator struct {
	s       *Store
	channel string
	filter  Filter

	found bool
	place Place
	flaw  error // why the first candidate would not do
}

// try looks at one candidate. The function find returns the zero Place if the
// object does not have the name.
func (l *locator) try(root cid.Cid, find func(view) (Place, error)) error {
	var (
		p       Place
		entered bool
	)
	err := l.s.inView(root, l.channel, func(v view) (err error) {
		entered = true
		if p, err = find(v); err != nil || v.root.Linked == "" || !p.CID.Defined() {
			return err
		}
		if _, err := os.Stat(v.root.Linked); err != nil {
			return v.unreadable(v.root.Linked, err)
		}
		return v.unchanged(context.Background(), p.CID)
	})
	switch kind := fault.Of(err); {
	case err == nil && !p.CID.Defined():
	case err == nil:
		if refusal := l.filter.check(p); refusal == nil {
			l.found, l.place = true, p
		} else if l.flaw == nil {
			l.place, l.flaw = p, refusal
		}
	case kind != fault.NotFound && kind != fault.Corrupt:
		return err
	case entered && l.flaw == nil:
		l.place, l.flaw = p, err
	}
	return nil
}

func (l *locator) byCID(id cid.Cid, path []string) error {
	if !id.Defined() {
		return nil
	}
	find := func(v view) (Place, error) {
		if _, err := v.item(id); fault.Of(err) == fault.NotFound {
			return Place{}, nil // the block is only a stretch of a file
		}
		target, err := resolve(v.asker(context.Background()), id, path)
		if err != nil {
			return Place{}, err
		}
		it, err := v.item(target)
		if err != nil {
			return Place{}, err
		}
		p := Place{Root: v.root.Object, CID: target, Dir: it.Dir, Length: it.Size}
		if target == p.Root.CID {
			p.Length = p.Root.Size
		}
		return p, nil
	}
	if err := l.try(id, find); err != nil || l.found {
		return err
	}
	for pair, err := range l.s.db.Scan(blockUsers(id)) {
		if err != nil {
			return err
		}
		r, ok, err := l.s.rootOfSet(setID(pair.Key), l.channel)
		if ok && r.Object.CID != id {
			err = l.try(r.Object.CID, find)
		}
		if err != nil || l.found {
			return err
		}
	}
	return nil
}

func (l *locator) bySHA1(h SHA1) error {
	type candidate struct {
		root rootRecord
		alias
	}
	for _, rank := range []aliasRank{rankObject, rankInside, rankPage} {
		try := func(c candidate) error {
			return l.try(c.root.Object.CID, func(v view) (Place, error) {
				if rank == rankPage {
					if err := v.checkPage(c.alias, h); err != nil {
						return Place{}, err
					}
				}
				return Place{Root: v.root.Object, CID: c.File.Cid, Offset: c.Offset, Length: c.Length, Page: rank == rankPage}, nil
			})
		}
		// Of whole objects with one SHA-1, the first to arrive keeps the name.
		var objects []candidate
		for pair, err := range l.s.db.Scan(aliasesOf(h, rank)) {
			if err != nil {
				return err
			}
			r, ok, err := l.s.rootOfSet(setID(pair.Key), l.channel)
			if ok {
				c := candidate{root: r}
				if c.alias, err = decode[alias](pair.Value); err == nil && rank == rankObject {
					objects = append(objects, c)
				} else if err == nil {
					err = try(c)
				}
			}
			if err != nil || l.found {
				return err
			}
		}
		slices.SortFunc(objects, func(a, b candidate) int { return cmp.Compare(a.root.Since, b.root.Since) })
		for _, c := range objects {
			if err := try(c); err != nil || l.found {
				return err
			}
		}
	}
	return nil
}

// WithSHA1 returns the whole files of the store that have a SHA-1. There are
// several if the same bytes came in different layouts.
func (s *Store) WithSHA1(h SHA1) (ids []cid.Cid, _ error) {
	for pair, err := range s.db.Scan(aliasesOf(h, rankObject)) {
		if err != nil {
			return nil, err
		}
		r, ok, err := s.rootOfSet(setID(pair.Key), AnyChannel)
		if err != nil {
			return nil, err
		}
		if ok && !slices.Contains(ids, r.Object.CID) {
			ids = append(ids, r.Object.CID)
		}
	}
	return ids, nil
}

// SHA1Of returns the SHA-1 of the whole file at a place. It is zero for a folder, and in a graph.
func (s *Store) SHA1Of(p Place) (sum SHA1, err error) {
	err = s.inView(p.Root.CID, AnyChannel, func(v view) error {
		it, err := v.item(p.CID)
		sum = it.SHA1
		return err
	})
	return sum, err
}
