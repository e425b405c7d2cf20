package peering

import (
	"errors"
	"fmt"
	"math/big"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// refusedRead is the sources' refusal of a place, with what this node's ledger says of paying for it.
type refusedRead struct {
	error
	place   cas.Place
	reached bool // the place is what was asked for, and not a tree that it lies in
	price   bond.Credit
	reader  bond.Member
}

func (r refusedRead) Unwrap() error { return r.error }

// noteCost prepares for WithCost a failure to get a place from its sources.
func (s *Service) noteCost(failure error, place cas.Place, reached bool) error {
	if fault.Of(failure) != fault.Refused || listed(failure) != nil {
		return failure
	}
	view := s.ledger.View()
	channel, err := view.Channel()
	me, failed := view.Member(s.account)
	if err != nil || failed != nil || me.Role != bond.RoleMember { // the others read for free
		return failure
	}
	return refusedRead{failure, place, reached, channel.Settings.Prices.Download, me}
}

// WithCost adds to a refusal of Get or Open what the bytes from start to end
// cost, if the account's balance or cap is below that. A source can tell only what
// its next block lacks. A negative end is the file's.
func WithCost(err error, start, end int64) error {
	r, refused := errors.AsType[refusedRead](err)
	if !refused {
		return err
	}
	size, billed := r.place.Length, r.place.Length
	if r.place.CID == r.place.Root.CID && !r.place.Page {
		billed = max(billed, r.place.Root.DAGSize)
	}
	if end < 0 || end > size {
		end = size
	}
	if part := max(end-start, 0); part < size {
		size, billed = part, min(billed, part+2*cas.MaxBlockSize) // the blocks at its ends come whole
	}
	amount := func(c bond.Credit) *big.Int { return new(big.Int).SetUint64(uint64(c)) }
	cost := new(big.Int).Mul(big.NewInt(billed), amount(r.price))
	if cost.Cmp(amount(min(r.reader.Credit, r.reader.Cap))) <= 0 {
		return err
	}
	upTo := ""
	if !r.reached {
		upTo = "up to "
	}
	return fmt.Errorf("%w\nyou asked for %s%d bytes, which cost at most %d credit at %d a byte; this account has %d credit, and a daily cap of %d at each provider",
		err, upTo, size, cost, r.price, r.reader.Credit, r.reader.Cap)
}
