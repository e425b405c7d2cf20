package peering

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// Only a node that has an object knows the SHA-1s of its files and pages, and
// which file a block lies in. One that reads a part of it therefore asks a holder.
const screenProtocol = "screen/1"

const (
	// screenTimeout allows for a holder's first screening of a large tree.
	screenTimeout = 10 * time.Second
	// maxScreeners is how many holders are tried, one after another.
	maxScreeners = 3
	// silenceLife is how long a question that no holder has answered is not asked again.
	silenceLife = 5 * time.Second
)

// question is about a block of an object.
type question struct {
	Root  cid.Cid `cbor:"1,keyasint"`
	Block cid.Cid `cbor:"2,keyasint"`
}

type screenRequest struct {
	question
	Own    bool        `cbor:"3,keyasint,omitempty"` // by the asker's list, and not the channel's
	Height bond.Height `cbor:"4,keyasint"`           // at which the asker has that list
}

type screenAnswer struct {
	Err      fault.Wire   `cbor:"1,keyasint"`
	Withheld *ListedError `cbor:"2,keyasint,omitempty"`
	Touched  *ListedError `cbor:"3,keyasint,omitempty"`
}

// ruling is what a list means for a block: why it is withheld, and why it or
// anything under it is.
type ruling struct{ Withheld, Touched error }

// heard is the holders' word on a question.
type heard struct {
	ruling
	silentAt time.Time // set if none answered
}

func (s *Service) handleScreen(ctx context.Context, c *stream.Conn) error {
	q, err := stream.Receive[screenRequest](c)
	if err != nil {
		return err
	}
	found, err := s.screenFor(ctx, c.Peer, q)
	if err != nil { // the store's own message may name a path on this machine
		return stream.Send(c, screenAnswer{Err: fault.ToWire(fault.Of(err))})
	}
	return stream.Send(c, screenAnswer{Withheld: listed(found.Withholds(q.Block)), Touched: listed(found.Touches(q.Block))})
}

func (s *Service) screenFor(ctx context.Context, p peer.ID, q screenRequest) (cas.Screening, error) {
	s.catchUp(ctx, q.Height, ledgerLag)
	view := s.ledger.View()
	asker, err := view.MemberByNode(p)
	if err = cmp.Or(err, view.Permits(p, bond.RequestFiles)); err != nil {
		return cas.Screening{}, err
	} else if s.ledger.Head().Height < q.Height {
		return cas.Screening{}, fault.Unavailable
	} else if !s.hasObject(q.Root) {
		return cas.Screening{}, fault.NotFound
	}
	list := s.lists.now().channel
	if q.Own {
		list = s.foreignList(asker.Account)
	}
	return list.screen(ctx, s.store, q.Root)
}

func (s *Service) hasObject(root cid.Cid) bool {
	held, err := s.store.Stat(root)
	return err == nil && s.holds(held)
}

// Screen is Lists.Check for an object that need not be here. It then asks a
// holder. If none answers, it goes by the CIDs and the object's own SHA-1s.
func (s *Service) Screen(ctx context.Context, root cas.Object, id cid.Cid, all bool) error {
	for _, list := range s.lists.now().both() {
		if r := s.rule(ctx, list, root, id); r.Withheld != nil || all && r.Touched != nil {
			return cmp.Or(r.Withheld, r.Touched)
		}
	}
	return nil
}

// rule applies one of this node's lists to a block of an object.
func (s *Service) rule(ctx context.Context, list *blacklist, root cas.Object, id cid.Cid) ruling {
	if refusal := cmp.Or(list.CheckCID(id), list.checkObject(root)); refusal != nil || list.empty() || !root.CID.Defined() {
		return ruling{refusal, refusal}
	}
	whole, asked := list.rulings.Get(question{root.CID, root.CID})
	if !asked || !whole.silentAt.IsZero() {
		if found, err := list.screen(ctx, s.store, root.CID); !errors.Is(err, fault.NotFound) {
			return ruling{cmp.Or(err, found.Withholds(id)), cmp.Or(err, found.Touches(id))}
		}
	}
	if root.CID.Type() == cid.Raw && !root.SHA1.IsZero() {
		return ruling{} // one block has no other names
	}
	if whole = s.hear(ctx, list, question{root.CID, root.CID}); whole.Touched == nil || whole.Withheld != nil {
		return whole.ruling
	}
	part := s.hear(ctx, list, question{root.CID, id})
	if !part.silentAt.IsZero() {
		unknown := fault.Unavailable.Errorf("%s has a blacklisted part, and no holder answers whether %s lies in it", root.CID, id)
		return ruling{unknown, unknown}
	}
	return part.ruling
}

// hear returns the word of the first source of an object that answers.
func (s *Service) hear(ctx context.Context, list *blacklist, q question) heard {
	if h, ok := list.rulings.Get(q); ok && (h.silentAt.IsZero() || time.Since(h.silentAt) < silenceLife) {
		return h
	}
	all, _ := s.ledger.View().ByCID(q.Root) // with none, the search finds who shares it
	var sources []peer.ID
	for _, c := range all {
		sources = slices.Concat(sources, shuffled(c.Accepted), c.Damaged, c.Withheld)
	}
	if len(all) == 0 {
		searching, stop := context.WithCancel(ctx)
		_ = s.search(searching, cas.Name{CID: q.Root}, func(c claim) { sources = append(sources, c.peer); stop() })
		stop()
	}
	r, ok := s.askToScreen(ctx, list, q, sources)
	h := heard{ruling: r}
	if !ok {
		h.silentAt = time.Now()
	}
	if ok || ctx.Err() == nil {
		list.rulings.Add(q, h)
	}
	return h
}

// askToScreen takes no answer that names an entry which the list lacks.
func (s *Service) askToScreen(ctx context.Context, list *blacklist, q question, holders []peer.ID) (_ ruling, answered bool) {
	holders = slices.DeleteFunc(slices.Clone(holders), func(p peer.ID) bool { return p == s.self })
	limit := askProviderTimeout
	if near := slices.DeleteFunc(slices.Clone(holders), func(p peer.ID) bool { return !s.net.Connected(p) }); len(near) > 0 {
		holders, limit = near, screenTimeout
	}
	own := func(entry *ListedError) error {
		if entry == nil {
			return nil
		}
		return list.has(entry.Content)
	}
	for _, p := range holders[:min(len(holders), maxScreeners)] {
		asking, cancel := context.WithTimeout(ctx, limit)
		a, err := stream.Ask[screenAnswer](asking, s.net, p, screenProtocol, screenRequest{q, list.owner != bond.ChannelList, s.ledger.Head().Height})
		cancel()
		r := ruling{own(a.Withheld), own(a.Touched)}
		if err == nil && a.Err.Err() == nil && (r.Withheld == nil) == (a.Withheld == nil) && (r.Touched == nil) == (a.Touched == nil) {
			return r, true
		}
	}
	return ruling{}, false
}
