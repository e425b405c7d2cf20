package peering

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// maxLeads bounds how many different answers to one name are followed.
const maxLeads = 8

// errFalseLead marks content that is not what a peer or a commitment said.
var errFalseLead = errors.New("the content does not match its name")

// lead is one answer to where a name leads.
type lead struct {
	place cas.Place
	// proven is true if the place needs no check against the name: the name is
	// a CID, or an accepted commitment ties the two together.
	proven  bool
	holders []peer.ID // that accepted it on the ledger
	claimed *claim    // set if a peer gave the answer
}

func (l lead) same(p cas.Place) bool {
	return l.place.CID == p.CID && l.place.Page == p.Page && (!p.Page || l.place.Offset == p.Offset && l.place.Length == p.Length)
}

// Committed returns the commitments that bear on name: for a SHA-1, also those
// that have it as their manifest's.
func Committed(view bond.View, name cas.Name) ([]bond.Commitment, error) {
	if name.CID.Defined() {
		return view.ByCID(name.CID)
	}
	return view.BySHA1(name.SHA1)
}

// Accepted returns the object that name stands for on the ledger, and the
// holders that have accepted it. The error is NotFound if there are none.
func Accepted(view bond.View, name cas.Name) (cas.Object, []peer.ID, error) {
	all, err := Committed(view, name)
	if err != nil {
		return cas.Object{}, nil, err
	}
	var object cas.Object
	var holders []peer.ID
	for _, c := range all {
		named := name.CID.Defined() || c.Object.SHA1 == name.SHA1
		if !named || len(c.Accepted) == 0 || holders != nil && c.Object != object {
			continue
		}
		object = c.Object
		holders = append(holders, c.Accepted...)
	}
	if holders == nil {
		return cas.Object{}, nil, fault.NotFound.Errorf("no provider has accepted %s", name)
	}
	slices.Sort(holders)
	return object, slices.Compact(holders), nil
}

// nextLead returns an answer for name that is not among those that failed:
// the ledger's if it has one, and otherwise that of the first peer to answer.
func (s *Service) nextLead(ctx context.Context, name cas.Name, failed []lead) (lead, error) {
	fresh := func(p cas.Place) bool {
		return !slices.ContainsFunc(failed, func(l lead) bool { return l.place == p })
	}
	view := s.ledger.View()
	object, holders, err := Accepted(view, name)
	if place := wholeOf(object); err == nil && fresh(place) {
		return lead{place: place, proven: true, holders: holders}, nil
	} else if err != nil && !errors.Is(err, fault.NotFound) {
		return lead{}, err
	}

	searching, stop := context.WithCancel(ctx)
	defer stop()
	var first *claim
	err = s.search(searching, name, func(c claim) {
		if first == nil && fresh(c.place) {
			first = &c
			stop()
		}
	})
	if first != nil {
		return lead{place: first.place, proven: name.CID.Defined(), claimed: first}, nil
	}
	if pending, _ := Committed(view, name); len(pending) > 0 && errors.Is(err, fault.NotFound) {
		err = fault.Unavailable.Errorf("%s is on the ledger, but no node that answers holds it\nif its upload broke off, put it again", name)
	}
	return lead{}, err
}

func wholeOf(o cas.Object) cas.Place {
	return cas.Place{Root: o, CID: o.CID, Dir: o.Dir, Length: o.Size}
}

// follow calls use with each lead for name in turn, and a source of its
// blocks, until one is good. The lead's place is at the end of name's path.
func (s *Service) follow(ctx context.Context, name cas.Name, awaited func() bool, use func(lead, cas.Source) error) error {
	if err := s.ledger.Permits(ctx, bond.RequestFiles); err != nil {
		return err
	}
	base := cas.Name{CID: name.CID, SHA1: name.SHA1}
	if refusal := s.lists.CheckName(base); refusal != nil {
		return refusal
	}
	var failed []lead
	var lastErr error
	for range maxLeads {
		l, err := s.nextLead(ctx, base, failed)
		if err != nil {
			return cmp.Or(lastErr, err)
		}
		session := s.paced(ctx, s.newSession(ctx, name.String(), s.sourcesOf(base, l), nil), l.place.Root.DAGSize, awaited)
		asked, reached := l.place, len(name.Path) == 0
		err = descend(ctx, session, l, name.Path, func(l lead, src cas.Source) error {
			asked, reached = l.place, true
			// The sources apply the channel's list.
			if refusal := s.rule(ctx, s.lists.now().own, l.place.Root, l.place.CID).Withheld; refusal != nil {
				return refusal
			}
			return use(l, src)
		})
		starved := session.close()
		if starved {
			err = s.noteCost(err, asked, reached)
		}
		switch {
		case errors.Is(err, errFalseLead):
			if l.claimed != nil {
				s.bans.add(l.claimed.peer, "it gave a false answer for "+base.String())
			}
			err = fault.Corrupt.Errorf("cannot fetch %s: %w", name, err)
		case err == nil || l.proven || !starved:
			return err
		}
		failed, lastErr = append(failed, l), err
	}
	return lastErr
}

func (s *Service) sourcesOf(name cas.Name, l lead) finder {
	return func(ctx context.Context, add func(source)) {
		for _, p := range shuffled(l.holders) {
			add(source{peer: p, root: l.place.Root.CID, size: l.place.Root.Size})
		}
		if l.claimed != nil {
			add(l.claimed.source(0))
		}
		// The session says why it found no source; the search's reason is the same.
		_ = s.search(ctx, name, func(c claim) {
			if l.same(c.place) {
				add(c.source(l.place.Length))
			}
		})
	}
}

// descend walks path from the lead's place, checks what it finds there
// against the size that the source rule was applied to, and calls use.
func descend(ctx context.Context, src cas.Source, l lead, path []string, use func(lead, cas.Source) error) error {
	if len(path) == 0 && l.claimed == nil {
		return use(l, src)
	}
	id, err := cas.Resolve(ctx, src, l.place.CID, path)
	if err != nil {
		return err
	}
	info, err := cas.Inspect(ctx, src, id)
	if err != nil {
		return err
	}
	if info.Size > l.place.Root.Size || !l.proven && (info.Dir || info.Symlink || l.place.Offset+l.place.Length > info.Size) {
		return errFalseLead
	}
	if whole := len(path) == 0 && (info.Dir || info.Symlink && l.place.Root.Graph); !l.place.Page && !whole {
		l.place = cas.Place{Root: l.place.Root, CID: id, Dir: info.Dir, Length: info.Size}
	}
	return use(l, src)
}

// Get brings name into the store and returns its place there. It resumes what
// an earlier call left, and mends a damaged copy. It gives export, if any, a head start.
func (s *Service) Get(ctx context.Context, name cas.Name, export *cas.Export, progress cas.Progress) (place cas.Place, err error) {
	err = s.follow(ctx, name, byUser, func(l lead, src cas.Source) error {
		if place, err = s.fetch(ctx, name, l, src, export, progress); err == nil {
			s.suggestCaching(l)
		}
		return err
	})
	return place, err
}

func (s *Service) fetch(ctx context.Context, name cas.Name, l lead, src cas.Source, export *cas.Export, progress cas.Progress) (cas.Place, error) {
	s.wanted.note(l.place.CID) // this waits for a copy of it that is under way
	label := name.Label
	if len(name.Path) > 0 {
		label = name.Path[len(name.Path)-1]
	}
	holdOn := func(id cid.Cid) cas.Hold {
		if held, err := s.store.Stat(id); err == nil && !l.place.Page && s.holds(held, cas.Owed) {
			return s.hold(cas.Owed, "") // mending a provider's copy does not make it the user's
		}
		return s.hold(cas.Own, label)
	}
	options := cas.FetchOptions{
		Hold:       holdOn(l.place.CID),
		MaxSize:    l.place.Root.Size,
		MaxDAGSize: l.place.Root.DAGSize,
		Blacklist:  s.lists.forFetch(),
		Export:     export,
		Manifest:   s.manifestOf(l),
		Progress:   progress,
		Check: func(o cas.Object) error {
			if !name.CID.Defined() && o.SHA1 != name.SHA1 {
				return errFalseLead
			}
			return nil
		},
	}
	var object cas.Object
	var err error
	switch p := l.place; {
	case p.Page:
		object, err = s.store.FetchPage(ctx, src, p, options)
	case p.Root.Graph && p.Dir:
		object, err = s.fetchOfGraph(ctx, src, p, options, holdOn(p.Root.CID))
	case p.Root.Graph:
		options.MaxDAGSize += 2 * p.Length // for the blocks that the file repeats
		fallthrough
	default:
		object, err = s.store.Fetch(ctx, src, p.CID, options)
	}
	if err != nil {
		return cas.Place{}, err
	}
	if s.advertiseLater(object); !l.place.Page && object.CID != l.place.CID {
		return s.store.Locate(cas.Name{CID: l.place.CID}, s.channel)
	}
	return wholeOf(object), nil
}

// fetchOfGraph fetches a graph, or a part of one that is no file. A part comes
// alone if it can be an object: a tree, or else a graph. What remains is a folder
// whose repeats take it past a tree's limits or the root's sizes, which count
// none. That comes with the root, which gets rootHold only if it has the folder.
func (s *Service) fetchOfGraph(ctx context.Context, src cas.Source, p cas.Place, o cas.FetchOptions, rootHold cas.Hold) (cas.Object, error) {
	if p.CID != p.Root.CID {
		for _, o.Graph = range []bool{false, true} {
			object, err := s.store.Fetch(ctx, src, p.CID, o)
			if kind := fault.Of(err); kind != fault.Invalid && kind != fault.Refused || errors.Is(err, cas.ErrFull) {
				return object, err
			}
		}
	}
	o.Hold, o.Graph, o.Part = rootHold, true, p.CID
	object, err := s.store.Fetch(ctx, src, p.Root.CID, o)
	if errors.Is(err, cas.ErrMisdescribed) {
		err = fmt.Errorf("%w: %w", errFalseLead, err)
	}
	return object, err
}

// Open calls use with name's place and a source of its checked blocks, which
// are not kept. A SHA-1 that only a peer vouches for is fetched and checked
// whole first.
func (s *Service) Open(ctx context.Context, name cas.Name, use func(cas.Place, cas.Source) error) error {
	var fetched cas.Place
	err := s.follow(ctx, name, byUser, func(l lead, src cas.Source) (err error) {
		if l.proven {
			err = use(l.place, src)
		} else {
			fetched, err = s.fetch(ctx, name, l, src, nil, nil)
		}
		if err == nil {
			s.suggestCaching(l)
		}
		return err
	})
	if err != nil || !fetched.CID.Defined() {
		return err
	}
	reader, err := s.store.Reader(fetched.Root.CID, s.channel)
	if err != nil {
		return err
	}
	defer reader.Close()
	return use(fetched, reader)
}

// Stat returns name's place without fetching it. For a SHA-1 that is on no
// ledger, that is a peer's word.
func (s *Service) Stat(ctx context.Context, name cas.Name) (place cas.Place, err error) {
	err = s.follow(ctx, name, byUser, func(l lead, _ cas.Source) error {
		place = l.place
		return nil
	})
	return place, err
}

// Resolve returns the CID at the end of name's path. It reads only the folders on the way.
func (s *Service) Resolve(ctx context.Context, name cas.Name) (id cid.Cid, err error) {
	err = s.follow(ctx, cas.Name{CID: name.CID}, byUser, func(l lead, src cas.Source) error {
		id, err = cas.Resolve(ctx, src, l.place.CID, name.Path)
		return err
	})
	return id, err
}
