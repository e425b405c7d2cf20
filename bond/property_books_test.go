package bond

import "fmt"

// books is what a history knows of each account's credit, apart from the ledger.
type books struct {
	members map[Account]Member // after the last step
	billed  map[tabDay]Credit
	settled []Tx // the settlements and bills, to be signed anew
}

type tabDay struct {
	reader, provider Account
	day              Day
}

func (h *history) openBooks() { h.books = books{members: h.byAccount(), billed: map[tabDay]Credit{}} }

func (h *history) byAccount() map[Account]Member {
	members := map[Account]Member{}
	for _, m := range must(h.Members()) {
		members[m.Account] = m
	}
	return members
}

// applyQuoted is apply, and holds a Commit to its Quote.
func (h *history) applyQuoted(tx Tx) ([]Event, error) {
	a, ok := tx.action.(Commit)
	if !ok {
		return h.apply(tx)
	}
	q, refusal := h.Quote(tx.Signer(), a, h.block)
	events, err := h.apply(tx)
	affordable := q.Fee.Total() <= q.Balance+q.Refund.Total()
	equal(h.t, fmt.Sprintf("applied, after %+v, %v and %v", q, refusal, err), err == nil, refusal == nil && affordable)
	if !affordable {
		h.tally["poor"]++
	}
	if err != nil {
		return nil, err
	}
	equal(h.t, "balance against the quote", must(h.Member(tx.Signer())).Credit, q.Balance+q.Refund.Total()-q.Fee.Total())
	var caps Credit
	for _, e := range events {
		if e.Kind == Committed {
			caps += must(h.BySerial(e.Serial)).Transfer.Cap
		}
	}
	if caps > q.Cap || a.Cap != 0 && q.Cap > a.Cap {
		h.t.Fatalf("the caps are %d, against %d quoted and %d agreed", caps, q.Cap, a.Cap)
	}
	return events, nil
}

// checkBooks checks what a step did to the balances. was has the objects before it.
func (h *history) checkBooks(tx Tx, was map[Serial]Commitment) {
	before := h.books.members
	h.books.members = h.byAccount()
	switch tx.action.(type) {
	case Commit:
	case Accept:
		h.checkSettlement(tx.Signer(), before, was)
	case Bill:
		h.checkBill(tx.Signer(), before)
	case Delete, DeleteBag, Move, Publish, Unpublish, Reject:
		h.checkRefunds(tx, before, was)
	}
	for n, c := range h.objects {
		old, known := was[n]
		if known && old.Deposit == c.Deposit && old.Disk == c.Disk && old.Payer == c.Payer {
			continue
		}
		_, commits := tx.action.(Commit)
		if p := h.prices(); !commits || known && !old.Pending() || c.Payer != tx.Signer() || c.Deposit != p.ObjectDeposit || c.Disk != p.Disk*Credit(c.bytes()) {
			h.t.Fatalf("%T priced %+v, which was %+v", tx.action, c, old)
		}
		if known && old.Payer != c.Payer {
			h.tally["taken over"]++
		}
	}
}

// checkSettlement allows a payer to lose its cap and to win back its advance,
// and a source that is not the settler to win the surcharge.
func (h *history) checkSettlement(settler Account, before map[Account]Member, was map[Serial]Commitment) {
	loss, refund, reward := map[Account]Credit{}, map[Account]Credit{}, map[Account]Credit{}
	for n, c := range was {
		if t := c.Transfer; t.Open() && !h.objects[n].Transfer.Open() {
			loss[t.Payer], refund[t.Payer] = loss[t.Payer].plus(t.Cap-t.Paid), refund[t.Payer]+t.Paid
			if t.Source != settler {
				reward[t.Source] += t.Surcharge
			}
		}
	}
	for a, m := range h.books.members {
		switch had := before[a].Credit; {
		case m.Credit.plus(loss[a]) < had || m.Credit > had+refund[a]+reward[a]:
			h.t.Fatalf("a settlement took a balance from %d to %d", had, m.Credit)
		case m.Credit > had+refund[a]:
			h.tally["rewarded"]++
		case m.Credit < had && m.Credit == 0:
			h.tally["settled to the balance"]++
		case m.Credit < had && m.Credit+loss[a] == had:
			h.tally["settled to the cap"]++
		}
	}
}

func (h *history) checkBill(provider Account, before map[Account]Member) {
	for a, m := range h.books.members {
		had, tab := before[a].Credit, tabDay{a, provider, DayOf(h.block.Time)}
		if m.Credit == had {
			continue
		}
		switch h.books.billed[tab] += had - m.Credit; {
		case m.Credit > had || h.books.billed[tab] > m.Cap:
			h.t.Fatalf("a bill took a balance from %d to %d, and %d today against a cap of %d", had, m.Credit, h.books.billed[tab], m.Cap)
		case h.books.billed[tab] == m.Cap:
			h.tally["billed to the cap"]++
		case m.Credit == 0:
			h.tally["billed to the balance"]++
		}
	}
}

// checkRefunds expects each account to get exactly what it paid for the objects that went.
func (h *history) checkRefunds(tx Tx, before map[Account]Member, was map[Serial]Commitment) {
	due := map[Account]Credit{}
	for n, c := range was {
		if _, live := h.objects[n]; live {
			continue
		}
		due[c.Payer] += c.Deposit + c.Disk
		due[c.Transfer.Payer] += c.Transfer.Paid
		if _, rejects := tx.action.(Reject); rejects {
			due[c.Transfer.Payer] = 0
			h.tally["rejected"]++
		} else if c.Disk != h.prices().Disk.times(c.bytes()) {
			h.tally["refunded an old price"]++
		}
	}
	_, withBag := tx.action.(DeleteBag)
	for a, m := range h.books.members {
		got := m.Credit - before[a].Credit
		if withBag && got > due[a] {
			last := all(h.Statement(a, m.Entries))[0]
			equal(h.t, "occasion", last.Occasion, OnBag)
			got -= last.Lines[0].Received
		}
		equal(h.t, "refund", got, due[a])
	}
}
