package bond

import (
	"slices"
	"strings"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// voteLife is how long a vote for a price counts.
const voteLife = 14 * day

// Prices are the same at every provider. Two thirds of the active ones change them.
type Prices struct {
	Transaction   Credit `cbor:"1,keyasint"` // of a commitment, however many objects it has, and of a new bag
	ObjectDeposit Credit `cbor:"2,keyasint"`
	BagDeposit    Credit `cbor:"3,keyasint"`
	Disk          Credit `cbor:"4,keyasint"` // for each byte, as are the next four
	Surcharge     Credit `cbor:"5,keyasint"`
	Upload        Credit `cbor:"6,keyasint"` // at a provider that has published no rate of its own
	Download      Credit `cbor:"7,keyasint"`
	Reward        Credit `cbor:"8,keyasint"`
	Allowance     uint64 `cbor:"9,keyasint"` // free bytes for each account, provider and day
}

func defaultPrices() Prices {
	return Prices{Transaction: 1000, ObjectDeposit: 1000, BagDeposit: 10_000, Disk: 1, Surcharge: 1, Upload: 1, Download: 1, Allowance: 100e9}
}

// Price names one of the Prices.
type Price string

// Allowance is the one price that is a number of bytes.
const Allowance Price = "allowance"

// AllPrices returns the name of each price, in the order of the fields of Prices.
func AllPrices() []Price {
	return []Price{"transaction", "object-deposit", "bag-deposit", "disk", "surcharge", "upload", "download", "reward", Allowance}
}

// field returns nil for an unknown price.
func (p *Prices) field(name Price) *uint64 {
	for i, c := range []*Credit{&p.Transaction, &p.ObjectDeposit, &p.BagDeposit, &p.Disk, &p.Surcharge, &p.Upload, &p.Download, &p.Reward} {
		if AllPrices()[i] == name {
			return (*uint64)(c)
		}
	}
	if name == Allowance {
		return &p.Allowance
	}
	return nil
}

// Of returns a price, or 0 for an unknown one.
func (p Prices) Of(name Price) uint64 {
	if field := p.field(name); field != nil {
		return *field
	}
	return 0
}

func (p Prices) check() error {
	for _, name := range AllPrices() {
		if err := (Vote{name, p.Of(name)}).check(); err != nil {
			return err
		}
	}
	return nil
}

// ParsePrice reads the name of a price as people type it.
func ParsePrice(typed string) (Price, error) {
	name := Price(settingName(typed))
	return name, name.check()
}

func (p Price) check() error {
	if slices.Contains(AllPrices(), p) {
		return nil
	}
	var known []string
	for _, name := range AllPrices() {
		known = append(known, string(name))
	}
	return fault.Invalid.Errorf("%.80q is no price: use one of %s", p, strings.Join(known, ", "))
}

// Parse reads a value of the price: an amount, or for the allowance a size.
func (p Price) Parse(typed string) (uint64, error) {
	if p == Allowance {
		size, err := text.ParseSize(typed)
		return uint64(size), err
	}
	amount, err := ParseCredit(typed)
	return uint64(amount), err
}

// Ballot is a provider's standing vote.
type Ballot struct {
	Price   Price   `cbor:"1,keyasint"`
	Value   uint64  `cbor:"2,keyasint"`
	Voter   Account `cbor:"3,keyasint"`
	Expires Time    `cbor:"4,keyasint"`
}

// ballots returns the votes under a prefix that count at a time.
func (s *state) ballots(prefix key, at Time) []Ballot {
	seats := s.seats()
	return slices.DeleteFunc(list[Ballot](s, prefix), func(b Ballot) bool { return at >= b.Expires || !seated(seats, b.Voter) })
}

// Ballots returns the votes that count at a time. It takes ReportsNeeded of them to change a price.
func (v View) Ballots(at Time) ([]Ballot, error) {
	return read(v, func(s *state) []Ballot { return s.ballots(keyBallots, at) })
}

// Vote is an active provider's vote for a price, in place of its last one. The
// price changes when two thirds have voted for one value. A vote for the value
// that it has takes back the signer's last.
type Vote struct {
	Price Price  `cbor:"1,keyasint"`
	Value uint64 `cbor:"2,keyasint"`
}

func (a Vote) check() error {
	if a.Value > uint64(maxCredit) {
		return fault.Invalid.Errorf("a price is at most %d, not %d", maxCredit, a.Value)
	}
	return a.Price.check()
}

func (a Vote) apply(l *ledger, m Member) error {
	if err := activeOnly(m, "vote on a price"); err != nil {
		return err
	}
	all, price := keyBallots.text(string(a.Price)), l.channel.Settings.Prices.field(a.Price)
	if *price == a.Value {
		l.remove(all.id(m.Account))
		return nil
	}
	put(l, all.id(m.Account), Ballot{a.Price, a.Value, m.Account, l.block.Time.add(voteLife)})
	agreed := slices.DeleteFunc(l.ballots(all, l.block.Time), func(b Ballot) bool { return b.Value != a.Value })
	if len(agreed) < twoThirds(len(l.seats())) {
		return nil
	}
	for _, b := range list[Ballot](l.state, all) {
		l.remove(all.id(b.Voter))
	}
	*price = a.Value
	l.saveChannel()
	l.emit(Event{Kind: SettingsChanged})
	return nil
}

// UploadRate returns what a byte that is uploaded to m costs.
func (p Prices) UploadRate(m Member) Credit {
	if m.UploadRate != nil {
		return *m.UploadRate
	}
	return p.Upload
}

// SetUploadRate publishes what a byte that is uploaded to the signer, a
// provider, costs. With no Rate, that is the channel's price again.
type SetUploadRate struct {
	Rate *Credit `cbor:"1,keyasint,omitempty"`
}

func (a SetUploadRate) check() error {
	if a.Rate != nil && *a.Rate > maxCredit {
		return fault.Invalid.Errorf("a rate is at most %d, not %d", maxCredit, *a.Rate)
	}
	return nil
}

func (a SetUploadRate) apply(l *ledger, m Member) error {
	if m.Role != RoleProvider {
		return fault.Refused.Errorf("only a provider has an upload rate, and this account is a %s", m.Role)
	}
	m.UploadRate = a.Rate
	l.keep(m)
	return nil
}
