package bond

import (
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
)

// Channel is the state that belongs to no member.
type Channel struct {
	Version  uint32    `cbor:"1,keyasint"`
	ID       ChannelID `cbor:"2,keyasint"`
	Name     string    `cbor:"3,keyasint"`
	Owner    Account   `cbor:"4,keyasint"`
	Settings Settings  `cbor:"5,keyasint"`
	Issued   Credit    `cbor:"6,keyasint"`
	Burned   Credit    `cbor:"7,keyasint"`
	Senior   Account   `cbor:"8,keyasint"` // outvotes the rest while under four providers are active
}

// Member is an account's record. It outlasts the account's removal.
type Member struct {
	Account     Account      `cbor:"1,keyasint"`
	Node        peer.ID      `cbor:"2,keyasint"`
	Validator   ValidatorKey `cbor:"3,keyasint"`
	Role        Role         `cbor:"4,keyasint"`
	State       State        `cbor:"5,keyasint"`
	Credit      Credit       `cbor:"6,keyasint"` // free to spend
	Bond        Credit       `cbor:"7,keyasint"`
	Unbonding   Credit       `cbor:"8,keyasint"` // withdrawn, and still open to burning
	WithdrawnAt Time         `cbor:"9,keyasint"`
	Unlocks     Deadline     `cbor:"10,keyasint"` // of Unbonding; later if a report is open then
	Ready       bool         `cbor:"11,keyasint"`
	Approvals   []Account    `cbor:"12,keyasint,omitempty"` // until it is active
	Addrs       []string     `cbor:"13,keyasint,omitempty"`
	Bag         BagID        `cbor:"14,keyasint"`           // its first bag
	Served      bool         `cbor:"15,keyasint,omitempty"` // it has been active, and so may have accepted objects
	Denied      Permission   `cbor:"16,keyasint,omitempty"`
}

// waiting reports whether m is a provider outside the active set.
func (m Member) waiting() bool { return m.State == StateCandidate || m.State == StateSuspended }

// Deadline is the end of a window. Height is zero until ledger time reaches
// Time, and is then set some blocks ahead: the window ends at that height.
type Deadline struct {
	Time   Time   `cbor:"1,keyasint"`
	Height Height `cbor:"2,keyasint"`
}

// Validator is an active provider's key and voting power.
type Validator struct {
	Key   ValidatorKey
	Power int64
}

// Invitation is the ledger's record of an invite.
type Invitation struct {
	Role    Role       `cbor:"1,keyasint"`
	Credit  Credit     `cbor:"2,keyasint"`
	Expires Time       `cbor:"3,keyasint"`
	Used    bool       `cbor:"4,keyasint"`
	UsedBy  Account    `cbor:"5,keyasint,omitzero"`
	Denied  Permission `cbor:"6,keyasint,omitempty"`
}

// Bag is a set of objects placed as one.
type Bag struct {
	ID       BagID     `cbor:"1,keyasint"`
	Owner    Account   `cbor:"2,keyasint"`
	Replicas int       `cbor:"3,keyasint"`
	Holders  []peer.ID `cbor:"4,keyasint,omitempty"` // active providers, the longest serving first
}

// Commitment is an object in a bag. It is pending while Accepted is empty.
type Commitment struct {
	Object   cas.Object `cbor:"1,keyasint"`
	Bag      BagID      `cbor:"2,keyasint"`
	Serial   uint64     `cbor:"3,keyasint"` // new for each commitment
	Label    string     `cbor:"4,keyasint"`
	Uploader peer.ID    `cbor:"5,keyasint"`
	Deposit  Credit     `cbor:"6,keyasint"`
	// Accepted lists the nodes that took the bytes, whether or not they still
	// hold the bag, but for those since burned, retired or removed from the channel.
	Accepted []peer.ID `cbor:"7,keyasint,omitempty"`
}

// Removal tells a holder that an object has left a bag.
type Removal struct {
	Bag BagID   `cbor:"1,keyasint"`
	CID cid.Cid `cbor:"2,keyasint"`
}

// OpenReport is a report whose window has not ended.
type OpenReport struct {
	Accused  Account    `cbor:"1,keyasint"`
	Reporter Account    `cbor:"2,keyasint"`
	Kind     ReportKind `cbor:"3,keyasint"`
	Node     peer.ID    `cbor:"4,keyasint"` // the node that was seen
	Root     cid.Cid    `cbor:"5,keyasint,omitempty"`
	Block    cid.Cid    `cbor:"6,keyasint"`
	Expires  Deadline   `cbor:"7,keyasint"`
}

// seat is an active provider's entry in the active set.
type seat struct {
	Account   Account      `cbor:"1,keyasint"`
	Node      peer.ID      `cbor:"2,keyasint"`
	Validator ValidatorKey `cbor:"3,keyasint"`
	Since     Height       `cbor:"4,keyasint"`
	Bags      int          `cbor:"5,keyasint"` // how many it holds
}

// nodeRecord ties a node to its account for good.
type nodeRecord struct {
	Account Account `cbor:"1,keyasint"`
	// Raising Epoch voids all that the node has accepted in one write, so a
	// burn takes no longer for a million objects than for one.
	Epoch uint64 `cbor:"2,keyasint"`
}

// commitmentRecord is a Commitment as stored: Accepted may have void entries.
type commitmentRecord struct {
	Commitment Commitment `cbor:"1,keyasint"`
	Epochs     []uint64   `cbor:"2,keyasint,omitempty"` // of each node in Accepted, when it accepted
}

// objectRef leads from an index to a commitment.
type objectRef struct {
	Bag BagID   `cbor:"1,keyasint"`
	CID cid.Cid `cbor:"2,keyasint"`
}
