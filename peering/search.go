package peering

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// askProviderTimeout bounds the question to a provider that has not
	// advertised the name, so that a dead one delays "not found" but little.
	askProviderTimeout = 3 * time.Second
	// askAdvertiserTimeout bounds the question to a peer that has.
	askAdvertiserTimeout = 10 * time.Second
	// maxAdvertisers bounds the advertisers asked in one search.
	maxAdvertisers = 64
	// ledgerLag is how long to wait for a block that a peer has already seen.
	ledgerLag = 2 * time.Second
)

// query asks a peer where a name leads. One of the two is set.
type query struct {
	CID  []byte   `cbor:"1,keyasint,omitempty"`
	SHA1 cas.SHA1 `cbor:"2,keyasint"`
}

type located struct {
	Err    fault.Wire   `cbor:"1,keyasint"`
	Place  *cas.Place   `cbor:"2,keyasint,omitempty"`
	Height bond.Height  `cbor:"3,keyasint"`
	Listed *ListedError `cbor:"4,keyasint,omitempty"`
}

// claim is a peer's word on where a name leads. Nothing in it is checked yet.
type claim struct {
	peer  peer.ID
	place cas.Place
}

func (s *Service) handleLocate(ctx context.Context, c *stream.Conn) error {
	q, err := stream.Receive[query](c)
	if err != nil {
		return err
	}
	name := cas.Name{SHA1: q.SHA1}
	if q.CID != nil {
		if name.CID, err = cid.Cast(q.CID); err != nil {
			return err
		}
	}
	reply := located{Height: s.ledger.Head().Height}
	if refusal := s.ledger.View().Permits(c.Peer, bond.RequestFiles); refusal != nil {
		return stream.Send(c, located{Err: fault.ToWire(refusal)})
	}
	// The store's own message may name a path on this machine.
	switch place, err := s.Held(ctx, name); {
	case err == nil:
		reply.Place = &place
	case listed(err) != nil:
		reply.Err, reply.Listed = fault.ToWire(fault.Refused), listed(err)
	case errors.Is(err, fault.NotFound):
		reply.Err = fault.ToWire(fault.NotFound)
	default:
		reply.Err = fault.ToWire(fault.Unavailable.Errorf("its copy has changed or is damaged"))
	}
	return stream.Send(c, reply)
}

// Held returns where name leads in this channel's part of the store. For a block
// that is only a stretch of a file, the place has no length. The error is a
// ListedError if this node's lists leave it no place.
func (s *Service) Held(ctx context.Context, name cas.Name) (cas.Place, error) {
	if refusal := s.lists.CheckName(name); refusal != nil {
		return cas.Place{}, refusal
	}
	filter := s.lists.filter(ctx)
	place, err := s.store.LocateIf(name, s.channel, filter)
	if errors.Is(err, fault.NotFound) && name.CID.Defined() {
		return s.store.Containing(name.CID, s.channel, filter)
	}
	return place, err
}

// locate asks one peer about name, and applies the source rule to its answer.
func (s *Service) locate(ctx context.Context, p peer.ID, name cas.Name) (claim, error) {
	q := query{SHA1: name.SHA1}
	if name.CID.Defined() {
		q = query{CID: name.CID.Bytes()}
	}
	reply, err := stream.Ask[located](ctx, s.net, p, locateProtocol, q)
	switch {
	case err != nil:
		return claim{}, err
	case reply.Listed != nil:
		return claim{}, reply.Listed.heard()
	case reply.Err.Kind == fault.NotFound:
		return claim{}, fault.NotFound
	case reply.Err.Kind == fault.Refused:
		return claim{}, reply.Err.Err()
	case reply.Place == nil:
		return claim{}, fault.Unavailable.Errorf("%v", reply.Err.Err()) // the peer does not choose the kind
	case !plausible(*reply.Place, name):
		return claim{}, fault.Unavailable.Errorf("gave an answer that does not fit the name")
	}
	found := claim{p, *reply.Place}
	if s.admit(found.source(0)) != nil && reply.Height > s.ledger.Head().Height {
		s.ledger.Sync(ctx) // its bond may be in the newest block
	}
	return found, s.admit(found.source(0))
}

func plausible(p cas.Place, name cas.Name) bool {
	if p.Offset < 0 || p.Length < 0 || p.Root.DAGSize < 0 || p.Offset > p.Root.Size || p.Length > p.Root.Size-p.Offset {
		return false
	}
	if name.CID.Defined() {
		return !p.Page && p.CID.Defined() && p.CID.Type() == name.CID.Type() && string(p.CID.Hash()) == string(name.CID.Hash())
	}
	return !p.Dir
}

// source is the claimant as a source, bonded for at least size.
func (c claim) source(size int64) source {
	return source{peer: c.peer, root: c.place.Root.CID, size: max(size, c.place.Root.Size)}
}

// catchUp waits a while for this node's ledger to reach a height.
func (s *Service) catchUp(ctx context.Context, height bond.Height, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	_ = s.ledger.WaitHeight(ctx, height) // the caller goes on with what it has
}

// search calls found, one call at a time, for each peer that has name and may
// be a source. It asks those that advertise it on the DHT, and the providers,
// who also hold files that lie inside trees. It returns what to say if there
// was none.
func (s *Service) search(ctx context.Context, name cas.Name, found func(claim)) error {
	var (
		asking   sync.WaitGroup
		mu       sync.Mutex
		asked    = map[peer.ID]bool{s.self: true}
		silent   = map[peer.ID]error{}
		adverts  []peer.ID
		refusals troubles
	)
	ask := func(p peer.ID, limit time.Duration) {
		if asked[p] {
			return
		}
		asked[p] = true
		asking.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, limit)
			defer cancel()
			c, err := s.locate(ctx, p, name)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case err == nil:
				found(c)
			case c.peer != "" || errors.Is(err, fault.Refused):
				refusals.note(p, err)
			case !errors.Is(err, fault.NotFound):
				silent[p] = err
			}
		})
	}
	for _, p := range s.otherProviders() {
		ask(p, askProviderTimeout)
	}
	lookupErr := s.net.Find(ctx, dhtKey(name), func(p peer.ID) {
		mu.Lock()
		defer mu.Unlock()
		if len(adverts) < maxAdvertisers {
			adverts = append(adverts, p)
			ask(p, askAdvertiserTimeout)
		}
	})
	asking.Wait()

	for _, p := range adverts {
		refusals.note(p, silent[p])
	}
	// What one provider will not serve, another that is down may.
	if entry := refusals.listed(); entry != nil && entry.List != bond.ChannelList {
		for p, err := range silent {
			refusals.note(p, err)
		}
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case len(refusals) > 0:
		return refusals.explain("cannot fetch " + name.String())
	case lookupErr != nil:
		return fault.Unavailable.Errorf("cannot look for %s: no provider of the channel answers\ncheck the network, and that the providers run", name)
	}
	return fault.NotFound.Errorf("no one in the channel knows %s\ncheck the name, and that it was put or shared on this channel", name)
}
