package bond

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// View reads a ledger's state, and is as safe for concurrent use as its Reader.
// An absent record gives fault.NotFound, and a failed store fault.Other.
type View struct{ r Reader }

// NewView returns a view of r.
func NewView(r Reader) View { return View{r} }

// find runs a query, and puts a failure of the store before its result.
func find[T any](v View, query func(*state) (T, error)) (T, error) {
	s := &state{r: v.r}
	result, err := query(s)
	if s.err != nil {
		var zero T
		return zero, s.err
	}
	return result, err
}

func read[T any](v View, query func(*state) T) (T, error) {
	return find(v, func(s *state) (T, error) { return query(s), nil })
}

func findKey[T any](v View, k key, what string) (T, error) {
	return find(v, func(s *state) (T, error) {
		record, ok := get[T](s, k)
		if !ok {
			return record, fault.NotFound.Errorf("the ledger has no such %s", what)
		}
		return record, nil
	})
}

func readList[T any](v View, prefix key) ([]T, error) {
	return read(v, func(s *state) []T { return list[T](s, prefix) })
}

// readIndex returns what each entry under prefix leads to.
func readIndex[Index, T any](v View, prefix key, follow func(*state, Index) T) ([]T, error) {
	return read(v, func(s *state) (records []T) {
		for _, e := range list[Index](s, prefix) {
			records = append(records, follow(s, e))
		}
		return records
	})
}

// Channel returns the channel's record.
func (v View) Channel() (Channel, error) { return findKey[Channel](v, keyChannel, "channel") }

// Member returns an account's record, also if it was removed.
func (v View) Member(a Account) (Member, error) {
	return findKey[Member](v, keyMembers.id(a), "member")
}

// MemberByNode finds a member by its current node, unless it was removed.
func (v View) MemberByNode(node peer.ID) (Member, error) {
	return find(v, func(s *state) (Member, error) {
		m, ok := s.byNode(node)
		if !ok {
			return m, fault.NotFound.Errorf("node %s is no member of this channel", node)
		}
		return m, nil
	})
}

// Members returns every member, the removed too, in the order of their accounts.
func (v View) Members() ([]Member, error) { return readList[Member](v, keyMembers) }

// Active returns the active providers in the order of their accounts.
func (v View) Active() ([]Member, error) {
	return readIndex(v, keyActive, func(s *state, e seat) Member { return s.member(e.Account) })
}

// Candidates returns the providers that wait to become active: candidates and
// the suspended.
func (v View) Candidates() ([]Member, error) { return readIndex(v, keyWaiting, (*state).member) }

// Validators returns the active providers' keys and powers, sorted by key.
func (v View) Validators() ([]Validator, error) {
	return read(v, func(s *state) []Validator { return validators(s.seats(), s.channel().Senior) })
}

// Invitation returns an invite by its public key, also if it is used or expired.
func (v View) Invitation(key [32]byte) (Invitation, error) {
	return findKey[Invitation](v, keyInvites.id(key), "invite")
}

// Reports returns the open reports of one kind on an account whose reporters are active.
func (v View) Reports(accused Account, kind ReportKind) ([]OpenReport, error) {
	return read(v, func(s *state) []OpenReport { return s.counting(accused, kind, s.seats()) })
}

// ReportsNeeded returns how many reports burn a bond, or suspend.
func (v View) ReportsNeeded() (int, error) {
	return read(v, func(s *state) int { return twoThirds(len(s.seats())) })
}

// Applied reports whether a transaction took effect. The ledger remembers that
// for at least 10 minutes and 50 blocks after the transaction expires.
func (v View) Applied(id TxID) (bool, error) {
	return read(v, func(s *state) bool {
		_, seen := get[Height](s, keySeen.id(id))
		return seen
	})
}
