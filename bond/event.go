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
	PeerChanged      EventKind = "peer-changed"      // Account, Node (its IPFS peer)
	ProvidersChanged EventKind = "providers-changed" // none: read the active set anew
	SettingsChanged  EventKind = "settings-changed"  // none; also when a price has
	BagMoved         EventKind = "bag-moved"         // Bag, whose buckets changed
	Committed        EventKind = "committed"         // Node (the upload key), Bag, CID, Serial
	Accepted         EventKind = "accepted"          // Node (the holder), Bag, CID, Serial
	Disclaimed       EventKind = "disclaimed"        // the same
	Declined         EventKind = "declined"          // the same; also when that is lifted
	Dismissed        EventKind = "dismissed"         // Node, which has a new Removal, and CID
	Moved            EventKind = "moved"             // Bag (the new one), CID, Serial
	Deleted          EventKind = "deleted"           // Bag, CID, Serial; also when it expired
	NameChanged      EventKind = "name-changed"      // Bag (the service), CID unless the name is gone
	BlacklistChanged EventKind = "blacklist-changed" // Account, which is ChannelList for the channel's
	FeedRegistered   EventKind = "feed-registered"   // Account, Bag
	Reported         EventKind = "reported"          // Account, Node (the accused), By, Report, CID (the root), Count, Needed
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
	Serial  Serial
	Report  ReportKind
	Amount  Credit
	Count   int // reports that count
	Needed  int // reports that burn the bond, or suspend
}
