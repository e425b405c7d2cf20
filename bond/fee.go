package bond

import (
	"math/bits"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// prepaid is how many times the expected bandwidth is paid with a commitment.
	prepaid = 2
	// defaultCap is how many times that the bandwidth may cost, unless the uploader says.
	defaultCap = 2
)

// Fee is the price of a commitment, item by item.
type Fee struct {
	Transaction Credit
	Deposit     Credit // for the records; it comes back with their removal
	Disk        Credit // likewise
	Bandwidth   Credit // held until the upload is settled
	Surcharge   Credit
}

// Total returns the sum, or the largest Credit if that overflows.
func (f Fee) Total() Credit {
	return f.Transaction.plus(f.Deposit).plus(f.Disk).plus(f.Bandwidth).plus(f.Surcharge)
}

func (f Fee) plus(g Fee) Fee {
	return Fee{f.Transaction.plus(g.Transaction), f.Deposit.plus(g.Deposit), f.Disk.plus(g.Disk), f.Bandwidth.plus(g.Bandwidth), f.Surcharge.plus(g.Surcharge)}
}

// Quote is what a Commit costs. Objects that the bag has accepted already are free, and not counted.
type Quote struct {
	Fee     Fee
	Refund  Fee // of what the signer paid before for those that are still pending
	Objects int64
	Bytes   uint64
	Rate    Credit // for a byte, at the bag's cheapest holder
	Cap     Credit // the most that the bandwidth can cost in all
	// Balance is the signer's before Fee and Refund, with what the objects that
	// the Commit replaces give back.
	Balance Credit
}

// Quote returns what a would cost its signer at a block, whether or not it has so much.
func (v View) Quote(signer Account, a Commit, at Block) (Quote, error) {
	if err := a.check(); err != nil {
		return Quote{}, err
	}
	l := open(v.r, at)
	m, err := l.findMember(signer)
	var o order
	if err == nil {
		o, err = a.enter(l, m)
		o.Balance = l.member(signer).Credit
	}
	if err := l.outcome(err); err != nil {
		return Quote{}, err
	}
	return o.Quote, nil
}

// order prices the objects of one transaction.
type order struct {
	Quote
	payer    Account
	uploader peer.ID
	objects  []Commitment
	// unpulledFrom, once set, is a size from which the uploader is no source. That spares a batch the rule.
	unpulledFrom *int64
}

// cheapest returns the least upload rate of a bag's holders, or the channel's if
// it has none. For an upload over HTTP, those with a gateway come first.
func (l *ledger) cheapest(bag Bag, overHTTP bool) Credit {
	var all, reachable []Credit
	for _, node := range bag.Holders {
		m, _ := l.byNode(node)
		rate := l.channel.Settings.Prices.UploadRate(m)
		if all = append(all, rate); !overHTTP || m.URL != "" {
			reachable = append(reachable, rate)
		}
	}
	for _, rates := range [][]Credit{reachable, all} {
		if len(rates) > 0 {
			return slices.Min(rates)
		}
	}
	return l.channel.Settings.Prices.Upload
}

// add prices c as of now. If it was priced before, whoever paid then gets that
// back, but for the surcharge, which is due only once.
func (o *order) add(l *ledger, c Commitment) {
	p := l.channel.Settings.Prices
	fee := Fee{Deposit: p.ObjectDeposit, Disk: p.Disk.times(c.bytes())}
	if c.Payer == (Account{}) {
		fee.Surcharge = p.Surcharge.times(c.bytes())
		c.Transfer.Surcharge = fee.Surcharge
	} else {
		o.giveBack(l, c, c.Payer, Fee{Deposit: c.Deposit, Disk: c.Disk})
	}
	c.Payer, c.Deposit, c.Disk = o.payer, fee.Deposit, fee.Disk
	o.Fee = o.Fee.plus(fee)
	o.Fee.Transaction = p.Transaction
	o.addTransfer(l, c)
}

// addTransfer prices the bandwidth of c's upload anew, and ends any token for it.
func (o *order) addTransfer(l *ledger, c Commitment) {
	surcharge := c.Transfer.Surcharge
	if old := l.closeTransfer(&c); old.Open() {
		o.giveBack(l, c, old.Payer, Fee{Bandwidth: old.Paid})
	}
	c.Transfer = Transfer{Payer: o.payer, Surcharge: surcharge}
	if o.pulls(l, c) {
		c.Transfer.Source = o.payer
	} else {
		c.Transfer.Paid = o.Rate.times(c.bytes()).times(prepaid)
	}
	o.Fee.Bandwidth = o.Fee.Bandwidth.plus(c.Transfer.Paid)
	o.Objects, o.Bytes, o.objects = o.Objects+1, o.Bytes+c.bytes(), append(o.objects, c)
}

// pulls reports whether c is to be pulled, for free. The bond must be the payer's
// own, or anyone could push the bytes and name a provider just before the receipt.
func (o *order) pulls(l *ledger, c Commitment) bool {
	size := c.Object.Size
	if o.unpulledFrom != nil && size >= *o.unpulledFrom {
		return false
	}
	if l.maySource(o.uploader, size) != nil {
		o.unpulledFrom = &size
		return false
	}
	return l.accountOf(o.uploader) == o.payer
}

// accountOf returns whose node or IPFS peer p is.
func (s *state) accountOf(p peer.ID) Account {
	if m, ok := s.byNode(p); ok {
		return m.Account
	}
	registered, _ := s.ipfsPeer(p)
	return registered.Account
}

func (o *order) giveBack(l *ledger, c Commitment, to Account, paid Fee) {
	if to == o.payer {
		o.Refund = o.Refund.plus(paid)
	} else {
		l.bookTo(to, c.entry(OnCommitment, lines(Fee{}, paid)...))
	}
}

// save shares the cap out, and saves all the objects as pending. Each that is
// not pulled gets what it has paid, and of the rest a share by its size.
func (o *order) save(l *ledger, most Credit) error {
	var pushed uint64
	for _, c := range o.objects {
		if c.Transfer.Source == (Account{}) {
			pushed += c.bytes()
		}
	}
	switch o.Cap = most; {
	case most == 0 || pushed == 0:
		o.Cap = o.Fee.Bandwidth.times(defaultCap)
	case most < o.Fee.Bandwidth:
		return fault.Refused.Errorf("a cap of %d is below the %d that is paid for bandwidth in advance: raise it, or give none", most, o.Fee.Bandwidth)
	}
	for _, c := range o.objects {
		if c.Transfer.Source == (Account{}) && pushed > 0 {
			hi, lo := bits.Mul64(uint64(o.Cap-o.Fee.Bandwidth), c.bytes())
			share, _ := bits.Div64(hi, lo, pushed) // it fits, as c is among those
			c.Transfer.Cap = c.Transfer.Paid.plus(Credit(share))
		}
		l.awaitUpload(c, o.uploader)
	}
	return nil
}

// pay charges the order to its payer.
func (o *order) pay(l *ledger) error {
	if o.Objects == 0 {
		return nil
	}
	e := Entry{Occasion: OnCommitment, Lines: lines(o.Fee, o.Refund), Objects: o.Objects, Bytes: o.Bytes}
	if o.Objects == 1 {
		e = o.objects[0].entry(e.Occasion, e.Lines...)
	}
	m := l.member(o.payer) // with any refunds
	if err := l.pay(&m, e, "upload"); err != nil {
		return err
	}
	l.keep(m)
	l.spend(o.Fee.Transaction + o.Fee.Surcharge)
	return nil
}

func lines(paid, back Fee) []Line {
	return []Line{
		{ForTransaction, paid.Transaction, 0}, {ForDeposit, paid.Deposit, back.Deposit}, {ForDisk, paid.Disk, back.Disk},
		{ForBandwidth, paid.Bandwidth, back.Bandwidth}, {ForSurcharge, paid.Surcharge, 0},
	}
}

// Held returns the credit that c keeps from its payers' balances.
func (c Commitment) Held() Credit { return c.Deposit + c.Disk + c.Transfer.Paid }

// refund gives back what was paid for c, which is being erased.
func (l *ledger) refund(c Commitment) {
	back := Fee{Deposit: c.Deposit, Disk: c.Disk}
	if t := l.closeTransfer(&c); t.Payer == c.Payer {
		back.Bandwidth = t.Paid
	} else if t.Open() {
		l.bookTo(t.Payer, c.entry(OnRemoval, Line{For: ForBandwidth, Received: t.Paid}))
	}
	l.bookTo(c.Payer, c.entry(OnRemoval, lines(Fee{}, back)...))
}

// chargeBag has m pay for a bag that it makes, and returns the deposit.
func (l *ledger) chargeBag(m Member, name string) (deposit Credit, _ error) {
	p := l.channel.Settings.Prices
	e := entry(OnBag, lines(Fee{Transaction: p.Transaction, Deposit: p.BagDeposit}, Fee{})...)
	e.Label = name
	if err := l.pay(&m, e, "bag"); err != nil {
		return 0, err
	}
	l.keep(m)
	l.spend(p.Transaction)
	return p.BagDeposit, nil
}

func (l *ledger) refundBag(b Bag) {
	if b.Deposit > 0 {
		e := entry(OnBag, Line{For: ForDeposit, Received: b.Deposit})
		e.Label = b.Name
		l.bookTo(b.Payer, e)
	}
}
