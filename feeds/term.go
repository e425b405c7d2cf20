package feeds

import (
	"cmp"
	"context"
	"encoding/binary"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// maxTerms bounds a history. It grows only on a node that does not hold the bag.
const maxTerms = 256

// term is a time in which a bag had one set of holders.
type term struct {
	Holders []peer.ID   `cbor:"1,keyasint"`
	Height  bond.Height `cbor:"2,keyasint"` // the last at which they are known to have held it
}

func sameNodes(a, b []peer.ID) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(p peer.ID) bool { return !slices.Contains(b, p) })
}

// history is what a provider knows of where a bag's feeds may have been written.
type history struct {
	// CaughtUp is a height at which this node was a holder. It has every entry
	// that was acknowledged in the terms before that one.
	CaughtUp bond.Height `cbor:"1,keyasint,omitempty"`
	Terms    []term      `cbor:"2,keyasint,omitempty"` // since then, oldest first
}

// readyAmong reports whether the node caught up as one of these holders, and
// has heard of no others since.
func (h history) readyAmong(holders []peer.ID) bool {
	return h.CaughtUp > 0 && len(h.Terms) == 1 && sameNodes(h.Terms[0].Holders, holders)
}

// add reports whether t was news.
func (h *history) add(t term) bool {
	same := func(u term) bool { return sameNodes(u.Holders, t.Holders) }
	if t.Height <= h.CaughtUp || slices.ContainsFunc(h.Terms, func(u term) bool { return same(u) && u.Height >= t.Height }) {
		return false
	}
	h.Terms = append(slices.DeleteFunc(h.Terms, same), t)
	slices.SortFunc(h.Terms, func(a, b term) int { return cmp.Compare(a.Height, b.Height) })
	h.Terms = h.Terms[max(0, len(h.Terms)-maxTerms):]
	return true
}

// settle records that the node has caught up in t.
func (h *history) settle(t term) bool {
	h.add(t)
	h.CaughtUp = t.Height
	h.Terms = slices.DeleteFunc(h.Terms, func(u term) bool { return u.Height < t.Height })
	return true
}

// history returns a bag's history. If change is not nil and returns true, its
// result is on disk first.
func (s *Service) history(bag bond.BagID, change func(*history) bool) (history, error) {
	s.histories.Lock()
	defer s.histories.Unlock()
	key := binary.BigEndian.AppendUint64(tableTerms.key(s.scope[:]), uint64(bag))
	h, err := load[history](s.store.db, key)
	if err == nil && change != nil && change(&h) {
		err = save(s.store.db, key, h)
	}
	return h, err
}

// present returns a bag's term on this node's ledger.
func (s *Service) present(bag bond.BagID) (term, error) {
	for {
		height := s.ledger.Head().Height
		b, err := s.ledger.View().Bag(bag)
		if err != nil || height == s.ledger.Head().Height {
			return term{b.Holders, height}, err
		}
	}
}

// serveTerms records the asker's term. From its reply on, this node confirms
// no entry for an earlier one, so what the asker then copies from it is complete.
func (s *Service) serveTerms(ctx context.Context, p peer.ID, q query) (r reply, _ error) {
	if q.Term == nil || !slices.Contains(q.Term.Holders, p) {
		return r, fault.Invalid.Errorf("only a holder begins a term")
	} else if err := s.awaitHeight(ctx, q.Term.Height); err != nil {
		return r, err
	} else if _, err := s.admit(ctx, p, bond.RequestFeeds, q); err != nil {
		return r, err
	}
	if !slices.Contains(s.providers(), p) || len(q.Term.Holders) > maxTerms {
		return r, fault.Refused.Errorf("only an active provider begins a term")
	}
	feed, err := s.ledger.View().Feed(q.Ref.Feed)
	if err == nil {
		r.History, err = s.history(feed.Bag, func(h *history) bool { return h.add(*q.Term) })
	}
	return r, err
}

// openTerms returns the terms that may have entries which none of the answering
// nodes has vouched for, and whether any of them has ever caught up.
func openTerms(answers []answer) (open []term, vouched bool) {
	var since bond.Height
	for _, a := range answers {
		if a.ok() {
			since = max(since, a.History.CaughtUp)
		}
	}
	for _, a := range answers {
		for _, t := range a.History.Terms {
			if t.Height >= since {
				open = append(open, t)
			}
		}
	}
	return open, since > 0
}

// unheard returns the holders that did not answer, of each term in which the
// others are no majority. Such a term may have entries that only they hold.
func unheard(terms []term, answers []answer) (missing []peer.ID) {
	for _, t := range terms {
		silent := slices.DeleteFunc(slices.Clone(t.Holders), func(p peer.ID) bool { return answered(answers, p) })
		if len(t.Holders)-len(silent) < majority(t.Holders) {
			missing = append(missing, silent...)
		}
	}
	slices.Sort(missing)
	return slices.Compact(missing)
}
