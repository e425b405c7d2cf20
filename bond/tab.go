package bond

import "github.com/surety-store/surety/internal/fault"

// Day counts the days of UTC from 1970.
type Day int64

// DayOf returns the day of t.
func DayOf(t Time) Day { return Day(int64(t) / day.Milliseconds()) }

// Reading is a provider's count of what it has served to an account on one
// day, in all. So a reading that comes again adds nothing.
type Reading struct {
	Account Account `cbor:"1,keyasint"`
	Day     Day     `cbor:"2,keyasint"`
	Served  uint64  `cbor:"3,keyasint,omitempty"`
	// Billable counts those bytes that were past the allowance when they left,
	// so that lowering the allowance makes nothing dearer after the fact.
	Billable uint64 `cbor:"4,keyasint,omitempty"`
}

// Tab is what one provider has billed one account for downloads.
type Tab struct {
	Last Reading `cbor:"1,keyasint"`
	// Charged is what it has taken on Day, by the ledger's time, for whichever day's bytes.
	Day     Day    `cbor:"2,keyasint"`
	Charged Credit `cbor:"3,keyasint,omitempty"`
}

// Room returns how much more the provider can take from m on a day.
func (t Tab) Room(m Member, on Day) Credit {
	if on > t.Day {
		t.Charged = 0
	}
	return min(m.Cap-min(m.Cap, t.Charged), m.Credit)
}

// Tab returns what a provider has billed an account, which may be nothing.
func (v View) Tab(reader, provider Account) (Tab, error) {
	return read(v, func(s *state) Tab {
		t, _ := get[Tab](s, keyTabs.id(reader).id(provider))
		return t
	})
}

// Bill charges accounts for what its signer, an active provider, has served
// them past their allowance. The credit is burned. What is over an account's cap
// or balance is forgiven. A reading that is no later than the last changes nothing.
type Bill struct {
	Readings []Reading `cbor:"1,keyasint"`
}

func (a Bill) check() error { return checkBatch(len(a.Readings)) }

func (a Bill) apply(l *ledger, provider Member) error {
	if err := activeOnly(provider, "bill for downloads"); err != nil {
		return err
	}
	for _, r := range a.Readings {
		// A reading from the future would shut out all those before it.
		if r.Day > DayOf(l.block.Time.add(ledgerLag)) {
			return fault.Refused.Errorf("the bill is for a day after the ledger's time, %s: check this machine's clock", l.block.Time.text())
		}
		if m, ok := l.current(r.Account); ok {
			l.bill(m, provider.Account, r)
		}
	}
	return nil
}

func (l *ledger) bill(m Member, provider Account, r Reading) {
	k, prices, today := keyTabs.id(m.Account).id(provider), l.channel.Settings.Prices, DayOf(l.block.Time)
	t, _ := get[Tab](l.state, k)
	var billed uint64
	if r.Day == t.Last.Day {
		billed = t.Last.Billable
	}
	if r.Day < t.Last.Day || r.Billable <= billed {
		return
	}
	bytes := min(r.Billable-billed, r.Served-min(r.Served, prices.Allowance))
	cost := min(prices.Download.times(bytes), t.Room(m, today))
	if today > t.Day {
		t.Day, t.Charged = today, 0
	}
	t.Last, t.Charged = r, t.Charged+cost
	put(l, k, t)
	l.book(&m, Entry{Occasion: OnDownload, Lines: []Line{{For: ForDownload, Paid: cost}}, Bytes: bytes, Provider: provider})
	l.keep(m)
	l.spend(cost)
}

// SetCap sets the most that any one provider can bill the signer for downloads in a day.
type SetCap struct {
	Cap Credit `cbor:"1,keyasint,omitempty"`
}

func (a SetCap) check() error {
	if a.Cap > maxCredit {
		return fault.Invalid.Errorf("a cap is at most %d, not %d", maxCredit, a.Cap)
	}
	return nil
}

func (a SetCap) apply(l *ledger, m Member) error {
	m.Cap = a.Cap
	l.keep(m)
	return nil
}
