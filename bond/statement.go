package bond

import (
	"iter"
	"math"
	"slices"
	"unicode/utf8"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// keptEntries is how many of an account's latest entries the ledger keeps.
	keptEntries = 10_000
	// maxEntryLabel is how many bytes of a label an entry keeps.
	maxEntryLabel = 128
)

// Occasion is why an account's credit changed.
type Occasion string

// The occasions.
const (
	OnIssue      Occasion = "issue"
	OnBond       Occasion = "bond"
	OnCommitment Occasion = "commitment"
	OnSettlement Occasion = "settlement"
	OnMismatch   Occasion = "mismatch" // it has no lines: all that was paid is lost
	OnRemoval    Occasion = "removal"
	OnBag        Occasion = "bag"
	OnDownload   Occasion = "download"
)

// Charge is what an amount was paid, or received, for.
type Charge string

// The charges.
const (
	ForCredit      Charge = "credit"
	ForBond        Charge = "bond"
	ForTransaction Charge = "transaction"
	ForDeposit     Charge = "deposit"
	ForDisk        Charge = "disk"
	ForBandwidth   Charge = "bandwidth"
	ForSurcharge   Charge = "surcharge"
	ForReward      Charge = "reward"
	ForDownload    Charge = "download"
)

// Line is one item of an Entry.
type Line struct {
	For      Charge `cbor:"1,keyasint"`
	Paid     Credit `cbor:"2,keyasint,omitempty"`
	Received Credit `cbor:"3,keyasint,omitempty"`
}

// Entry is one change of an account's credit. CID and Label are set only if it
// is about one object, and for a bag, Label is its name.
type Entry struct {
	Number   uint64   `cbor:"1,keyasint"` // from 1, for each account
	Time     Time     `cbor:"2,keyasint"`
	Height   Height   `cbor:"3,keyasint"`
	Occasion Occasion `cbor:"4,keyasint"`
	Lines    []Line   `cbor:"5,keyasint,omitempty"`
	Balance  Credit   `cbor:"6,keyasint"` // after it
	Objects  int64    `cbor:"7,keyasint,omitempty"`
	Bytes    uint64   `cbor:"8,keyasint,omitempty"`
	CID      cid.Cid  `cbor:"9,keyasint,omitzero"`
	Label    string   `cbor:"10,keyasint,omitempty"`
	Provider Account  `cbor:"11,keyasint,omitzero"` // who settled or billed
}

// Statement yields an account's entries from a number on. The ledger keeps the last 10,000.
func (v View) Statement(a Account, from uint64) iter.Seq2[Entry, error] {
	return walk(v, keyEntries.id(a).fixed, from, itself[Entry])
}

func entry(why Occasion, lines ...Line) Entry { return Entry{Occasion: why, Lines: lines} }

// entry is one about c alone.
func (c Commitment) entry(why Occasion, lines ...Line) Entry {
	return Entry{Occasion: why, Lines: lines, Objects: 1, Bytes: c.bytes(), CID: c.Object.CID, Label: c.Label}
}

// absorb adds other's lines and objects to e's. Sums that overflow stay at the most.
func (e *Entry) absorb(other Entry) {
	for _, line := range other.Lines {
		if i := slices.IndexFunc(e.Lines, func(l Line) bool { return l.For == line.For }); i >= 0 {
			e.Lines[i] = Line{line.For, e.Lines[i].Paid.plus(line.Paid), e.Lines[i].Received.plus(line.Received)}
		} else {
			e.Lines = append(e.Lines, line)
		}
	}
	if e.CID, e.Label = other.CID, other.Label; e.Objects > 0 {
		e.CID, e.Label = cid.Undef, ""
	}
	e.Objects, e.Bytes = e.Objects+other.Objects, e.Bytes+min(other.Bytes, math.MaxUint64-e.Bytes)
}

// continues reports whether e goes into the account's last entry. Otherwise
// deleting a large bag, or a day's downloads, would fill the statement.
func (e Entry) continues(last Entry) bool {
	switch {
	case e.Occasion != last.Occasion || e.Provider != last.Provider:
		return false
	case e.Occasion == OnDownload:
		return DayOf(e.Time) == DayOf(last.Time)
	case e.Height != last.Height:
		return false
	case e.Occasion == OnCommitment: // the refunds for uploads that another writer took over
		return !e.pays() && !last.pays()
	}
	return e.Occasion == OnRemoval || e.Occasion == OnSettlement
}

func (e Entry) pays() bool {
	return slices.ContainsFunc(e.Lines, func(line Line) bool { return line.Paid > 0 })
}

func (e Entry) sums() (paid, received Credit) {
	for _, line := range e.Lines {
		paid, received = paid.plus(line.Paid), received.plus(line.Received)
	}
	return paid, received
}

// pay is book for an entry that m may not be able to afford.
func (l *ledger) pay(m *Member, e Entry, what string) error {
	switch paid, received := e.sums(); {
	case paid == math.MaxUint64:
		return fault.Refused.Errorf("the %s takes more credit than a channel can issue: see `surety rates`", what)
	case paid > m.Credit.plus(received):
		return fault.Refused.Errorf("the %s takes %d credit and the account has %d, which is %d too little: ask the channel's owner for more",
			what, paid-received, m.Credit, paid-received-m.Credit)
	}
	l.book(m, e)
	return nil
}

// book is the one way in which a balance changes. The caller saves m.
func (l *ledger) book(m *Member, e Entry) {
	e.Lines = slices.DeleteFunc(slices.Clone(e.Lines), func(line Line) bool { return line.Paid == 0 && line.Received == 0 })
	if len(e.Lines) == 0 && e.Occasion != OnMismatch {
		return
	}
	paid, received := e.sums()
	if m.Credit = l.sum(m.Credit, received); paid > m.Credit {
		l.fail("account %s is charged more than it has", m.Account)
	}
	m.Credit -= paid
	e.Time, e.Height, e.Label = l.block.Time, l.block.Height, shortLabel(e.Label)

	entries := keyEntries.id(m.Account)
	if last, ok := get[Entry](l.state, entries.number(m.Entries)); ok && e.continues(last) {
		last.absorb(e)
		e = last
		e.Time, e.Height = l.block.Time, l.block.Height
	} else if m.Entries++; m.Entries > keptEntries {
		l.remove(entries.number(m.Entries - keptEntries))
	}
	e.Number, e.Balance = m.Entries, m.Credit
	put(l, entries.number(e.Number), e)
}

// bookTo is book for an account whose record the caller does not have at hand.
func (l *ledger) bookTo(a Account, e Entry) {
	m := l.member(a)
	l.book(&m, e)
	l.keep(m)
}

func shortLabel(label string) string {
	end := min(len(label), maxEntryLabel)
	for least := end - utf8.UTFMax; end < len(label) && end > least && !utf8.RuneStart(label[end]); {
		end--
	}
	return label[:end]
}

// Spent returns the fees that have been burned, less the rewards paid out of them.
func (v View) Spent() (Credit, error) { return read(v, (*state).spent) }

func (s *state) spent() Credit {
	spent, _ := get[Credit](s, keySpent)
	return spent
}

// spend burns a fee: no fee goes to anyone.
func (l *ledger) spend(fee Credit) {
	if fee > 0 {
		put(l, keySpent, l.sum(l.spent(), fee))
	}
}
