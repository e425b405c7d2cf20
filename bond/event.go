package bond

import (
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// EventKind says what changed.
type EventKind string

// The kinds of event, with the fields that each sets.
const (
	Joined           EventKind = "joined"            // Account, Node
	MemberChanged    EventKind = "member-changed"    // Account, Node
	ProvidersChanged EventKind = "providers-changed" // none: read the active set anew
	SettingsChanged  EventKind = "settings-changed"  // none
	BagMoved         EventKind = "bag-moved"         // Account (its owner), Bag
	Committed        EventKind = "committed"         // Account, Node (the uploader), Bag, CID, Amount (the deposit)
	Accepted         EventKind = "accepted"          // Account, Node (the holder), Bag, CID
	Deleted          EventKind = "deleted"           // Account, Bag, CID, Amount (the refund)
	FeedRegistered   EventKind = "feed-registered"   // Account, Bag
	Reported         EventKind = "reported"          // Account, Node (the accused), By, CID (the root), Count, Needed
	Burned           EventKind = "burned"            // Account, Node, Amount, Count, Needed
)

// Event tells a node of a change that it may have to act on. Events are no
// part of the state, and all that they say can be read from it.
type Event struct {
	Kind    EventKind
	Account Account // the subject
	Node    peer.ID
	By      Account
	Bag     BagID
	CID     cid.Cid
	Amount  Credit
	Count   int // reports that count
	Needed  int // reports that burn the bond
}
