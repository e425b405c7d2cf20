package bond

import (
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

// Transfer is the open bill for the bandwidth of one upload. It is the zero value once settled.
type Transfer struct {
	Payer Account `cbor:"1,keyasint"`
	Paid  Credit  `cbor:"2,keyasint,omitempty"`
	Cap   Credit  `cbor:"3,keyasint,omitempty"`
	// Source is Payer if that is bonded, and the object is pulled from it. It pays no bandwidth.
	Source Account `cbor:"4,keyasint,omitzero"`
	// Surcharge is what the commitment burned, and so the most that Source can be rewarded.
	Surcharge Credit    `cbor:"5,keyasint,omitempty"`
	Token     TokenHash `cbor:"6,keyasint,omitzero"` // of Payer's, with which the bytes come over HTTP
	// Expires is set if the first acceptance had no Receipt. The upload is free unless one comes by then.
	Expires Deadline `cbor:"7,keyasint,omitzero"`
}

// Open reports whether the upload has yet to be settled.
func (t Transfer) Open() bool { return t.Payer != Account{} }

// closeTransfer returns c's Transfer, and clears it. The caller saves c.
func (l *ledger) closeTransfer(c *Commitment) Transfer {
	t := c.Transfer
	l.endToken(t.Payer, t.Token)
	if t.Expires != (Deadline{}) {
		l.disarm(c.timer())
	}
	c.Transfer = Transfer{}
	return t
}

// awaitReceipt ends the token of an accepted object whose upload is yet to be
// settled, and sets how long that may take. The caller saves c.
func (l *ledger) awaitReceipt(c *Commitment) {
	if t := &c.Transfer; t.Open() && t.Expires == (Deadline{}) {
		l.endToken(t.Payer, t.Token)
		t.Token, t.Expires = TokenHash{}, Deadline{Time: l.block.Time.add(l.channel.Settings.UploadExpiry)}
		l.arm(c.timer())
	}
}

// expire drops c if it is pending, and otherwise gives up waiting for its Receipt.
func (l *ledger) expire(c Commitment) {
	if c.Pending() {
		l.drop(c, l.bag(c.Bag).Holders)
		return
	}
	l.waiveUpload(&c)
	l.saveCommitment(c)
}

// waiveUpload settles an upload for nothing. The caller saves c.
func (l *ledger) waiveUpload(c *Commitment) { l.settleUpload(c, Member{}, 0) }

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
	if t.Cap > 0 {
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
// commitment. The object is dropped, and all that the upload's payer has paid for
// it is burned. An active provider signs it: a holder, or one that was shown the upload's Token.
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
	t := l.closeTransfer(&c)
	l.bookTo(t.Payer, e)
	l.spend(t.Paid)
	if t.Payer == c.Payer { // one writer cannot burn another's deposit by taking over its upload
		l.spend(c.Held())
		c.Deposit, c.Disk = 0, 0
	}
	l.drop(c, append(holders, m.Node))
	return nil
}
