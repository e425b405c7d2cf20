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
	Balance Credit // before it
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
	}
	if o.Balance = m.Credit; l.outcome(err) != nil {
		return Quote{}, l.outcome(err)
	}
	return o.Quote, nil
}

// Transfer is the open bill for the bandwidth of one upload. It is the zero value once settled.
type Transfer struct {
	Payer Account `cbor:"1,keyasint"`
	Paid  Credit  `cbor:"2,keyasint,omitempty"`
	Cap   Credit  `cbor:"3,keyasint,omitempty"`
	// Source is the bonded account that the object is pulled from. It pays no bandwidth.
	Source Account `cbor:"4,keyasint,omitzero"`
	// Surcharge is what the commitment burned, and so the most that Source can be rewarded.
	Surcharge Credit    `cbor:"5,keyasint,omitempty"`
	Token     TokenHash `cbor:"6,keyasint,omitzero"` // of Payer's, with which the bytes come over HTTP
}

// Open reports whether the upload has yet to be settled.
func (t Transfer) Open() bool { return t.Payer != Account{} }

// order prices the objects of one transaction.
type order struct {
	Quote
	payer    Account
	uploader peer.ID
	objects  []Commitment
}

func (l *ledger) newOrder(payer Account, uploader peer.ID, bag Bag) order {
	o := order{payer: payer, uploader: uploader}
	for i, node := range bag.Holders {
		m, _ := l.byNode(node)
		if rate := l.channel.Settings.Prices.UploadRate(m); i == 0 || rate < o.Rate {
			o.Rate = rate
		}
	}
	return o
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
	if l.maySource(o.uploader, c.Object.Size) == nil {
		c.Transfer.Source = l.accountOf(o.uploader)
	} else {
		c.Transfer.Paid = o.Rate.times(c.bytes()).times(prepaid)
	}
	o.Fee.Bandwidth = o.Fee.Bandwidth.plus(c.Transfer.Paid)
	o.Objects, o.Bytes, o.objects = o.Objects+1, o.Bytes+c.bytes(), append(o.objects, c)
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

// save shares the cap out by what each object has paid, and saves them all as pending.
func (o *order) save(l *ledger, most Credit) error {
	switch o.Cap = most; {
	case most == 0 || o.Fee.Bandwidth == 0:
		o.Cap = o.Fee.Bandwidth.times(defaultCap)
	case most < o.Fee.Bandwidth:
		return fault.Refused.Errorf("a cap of %d is below the %d that is paid for bandwidth in advance: raise it, or give none", most, o.Fee.Bandwidth)
	}
	for _, c := range o.objects {
		if paid := c.Transfer.Paid; paid > 0 {
			hi, lo := bits.Mul64(uint64(o.Cap), uint64(paid))
			share, _ := bits.Div64(hi, lo, uint64(o.Fee.Bandwidth)) // it fits, as paid is no more than the divisor
			c.Transfer.Cap = Credit(share)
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

// closeTransfer returns c's Transfer, and clears it. The caller saves c.
func (l *ledger) closeTransfer(c *Commitment) Transfer {
	t := c.Transfer
	l.endToken(t.Payer, t.Token)
	c.Transfer = Transfer{}
	return t
}

// Receipt says how many bytes of an upload a provider took from its uploader.
type Receipt struct {
	Serial Serial `cbor:"1,keyasint"`
	Bytes  uint64 `cbor:"2,keyasint,omitempty"`
}

// settleUpload charges the bandwidth that an upload took at its liaison's rate,
// within the cap and what the payer has, and refunds the rest. The caller saves c.
func (l *ledger) settleUpload(c *Commitment, liaison Member, bytes uint64) {
	t, prices := l.closeTransfer(c), l.channel.Settings.Prices
	if !t.Open() {
		return
	}
	e := c.entry(OnSettlement)
	e.Bytes, e.Provider = bytes, liaison.Account
	if t.Paid > 0 {
		payer := l.member(t.Payer)
		cost := min(prices.UploadRate(liaison).times(bytes), t.Cap, t.Paid.plus(payer.Credit))
		e.Lines = []Line{{ForBandwidth, cost - min(cost, t.Paid), t.Paid - min(cost, t.Paid)}}
		l.book(&payer, e)
		l.keep(payer)
		l.spend(cost)
	}
	// A reward comes out of the surcharge, so no ring of accounts can profit by it.
	reward := min(prices.Reward.times(min(bytes, c.bytes())), t.Surcharge)
	if reward > 0 && t.Source != (Account{}) && t.Source != liaison.Account {
		put(l, keySpent, l.spent()-reward)
		e.Lines = []Line{{For: ForReward, Received: reward}}
		l.bookTo(t.Source, e)
	}
}

// Reject says that the bytes which came for a pending object do not match its
// commitment. The object is dropped, and all that was paid for it is burned. An
// active provider signs it: a holder, or one that was shown the upload's Token.
// It changes nothing once the object is accepted or gone.
type Reject struct {
	Serial Serial `cbor:"1,keyasint"`
	Token  *Token `cbor:"2,keyasint,omitempty"`
}

func (Reject) check() error { return nil }

func (a Reject) apply(l *ledger, m Member) error {
	if err := activeOnly(m, "reject an upload"); err != nil {
		return err
	}
	c, ok := l.findSerial(a.Serial)
	if !ok || !c.Pending() {
		return nil
	}
	holders := l.placed(c, l.bag(c.Bag)).Holders
	if shown := a.Token != nil && a.Token.Hash() == c.Transfer.Token; !shown && (a.Token != nil || !slices.Contains(holders, m.Node)) {
		return fault.Refused.Errorf("only a holder of %s, or a provider with its upload's present token, can reject it", c.Object.CID)
	}
	e := c.entry(OnMismatch)
	e.Provider = m.Account
	l.bookTo(c.Payer, e)
	l.spend(c.Held())
	l.closeTransfer(&c)
	c.Deposit, c.Disk = 0, 0
	l.drop(c, append(holders, m.Node))
	return nil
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
