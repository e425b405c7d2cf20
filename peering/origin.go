package peering

import (
	"cmp"
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// Find returns where a name without a path leads, for a caller that reads from
// an Origin. For a SHA-1 that only a peer vouches for, it calls matches to hash
// the bytes at that place. For a CID, the length is only a peer's word.
func (s *Service) Find(ctx context.Context, name cas.Name, matches func(cas.Place) (bool, error)) (cas.Place, error) {
	if err := s.ledger.Permits(ctx, bond.RequestFiles); err != nil {
		return cas.Place{}, err
	}
	var failed []lead
	var lastErr error
	for range maxLeads {
		l, err := s.nextLead(ctx, name, failed)
		if err != nil {
			return cas.Place{}, cmp.Or(lastErr, err)
		}
		good := l.proven
		if !good {
			good, err = matches(l.place)
		}
		switch {
		case good:
			s.suggestCaching(l)
			return l.place, nil
		case err == nil:
			s.bans.add(l.claimed.peer, "it gave a false answer for "+name.String())
			err = fault.Corrupt.Errorf("cannot fetch %s: %w", name, errFalseLead)
		}
		failed, lastErr = append(failed, l), err
	}
	return cas.Place{}, lastErr
}

// Origin is a cas.Source of one object's blocks, which keeps its streams open
// between requests. A block that no source has fails alone. Once no source is
// left, every answer is a failure.
type Origin struct{ session *pacedSession }

// Origin starts to look for the sources of an object, until ctx ends or Close.
func (s *Service) Origin(ctx context.Context, root cas.Object) *Origin {
	name := cas.Name{CID: root.CID}
	all, _ := s.ledger.View().ByCID(root.CID) // with none, the search finds who shares it
	var holders []peer.ID
	for _, c := range all {
		holders = slices.Concat(holders, c.Accepted, c.Damaged, c.Withheld) // a damaged or withheld tree still gives most blocks
	}
	n := s.newSession(ctx, name.String(), s.sourcesOf(name, lead{place: wholeOf(root), holders: holders}), nil)
	n.mu.Lock()
	n.shared = true
	n.mu.Unlock()
	return &Origin{s.paced(ctx, n, root.DAGSize, byUser)}
}

// Ask implements cas.Source.
func (o *Origin) Ask(w cas.Want) <-chan cas.Answer { return o.session.Ask(w) }

// Close fails what is still asked for, and returns once the streams have ended.
func (o *Origin) Close() { o.session.close() }
