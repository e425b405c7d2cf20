package bond

import (
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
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

	Leads    map[Lead]Account     `cbor:"9,keyasint,omitempty"`  // those that are not the owner
	Policies map[BagKind]Replicas `cbor:"10,keyasint,omitempty"` // those that are not the default
	Blocked  string               `cbor:"11,keyasint,omitempty"` // why uploads are blocked, if they are
	Era      uint32               `cbor:"12,keyasint,omitempty"` // how often the ledger was revived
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
	Suspension  Suspension   `cbor:"17,keyasint,omitzero"`
	Strikes     int          `cbor:"18,keyasint,omitempty"` // suspensions for missing data
	Leaving     Leaving      `cbor:"19,keyasint,omitempty"`
	Full        bool         `cbor:"20,keyasint,omitempty"` // it says that it has no room

	URL         string `cbor:"21,keyasint,omitempty"` // of a distributor's or a provider's gateway
	Live        bool   `cbor:"22,keyasint,omitempty"` // it says that readers may be sent there
	Distributed bool   `cbor:"23,keyasint,omitempty"` // it has been a distributor

	UploadRate *Credit   `cbor:"24,keyasint,omitempty"` // a provider's own price for a byte
	Cap        Credit    `cbor:"25,keyasint,omitempty"` // the most that one provider can bill it in a day
	Token      TokenHash `cbor:"26,keyasint,omitzero"`  // with which it reads
	Entries    uint64    `cbor:"27,keyasint,omitempty"` // the number of the last in its statement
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

// OpenReport is a report whose window has not ended.
type OpenReport struct {
	Accused  Account    `cbor:"1,keyasint"`
	Reporter Account    `cbor:"2,keyasint"`
	Kind     ReportKind `cbor:"3,keyasint"`
	Node     peer.ID    `cbor:"4,keyasint"` // the node that was seen
	Root     cid.Cid    `cbor:"5,keyasint,omitempty"`
	Block    cid.Cid    `cbor:"6,keyasint,omitempty"`
	Expires  Deadline   `cbor:"7,keyasint"`
}

// seat is an active provider's entry in the active set.
type seat struct {
	Account   Account      `cbor:"1,keyasint"`
	Node      peer.ID      `cbor:"2,keyasint"`
	Validator ValidatorKey `cbor:"3,keyasint"`
	Since     Height       `cbor:"4,keyasint"`
}

// nodeRecord ties a node to its account for good.
type nodeRecord struct {
	Account Account `cbor:"1,keyasint"`
	// Raising Epoch voids all that the node has accepted in one write, so a
	// burn takes no longer for a million objects than for one.
	Epoch uint64 `cbor:"2,keyasint"`
}
