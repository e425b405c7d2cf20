package bond

import (
	"encoding/binary"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// key is a state key, or a prefix of some: a table's letter, then parts.
// Every part has a fixed size or starts with its length, and numbers are
// big-endian, so a prefix matches whole parts and scans go in numeric order.
type key string

// The tables, with the parts of their keys and the type of their values.
const (
	keyChannel key = "C" // Channel
	keyRound   key = "P" // round, while one is under way
	keyCramped key = "V" // while a voucher keeps a bag short of holders: whether room was freed since
	keySpent   key = "X" // Credit: the fees that were burned

	// The last number given to each of these, as a uint64.
	keyLastBag          key = "B"
	keyLastBucket       key = "K"
	keyLastSerial       key = "S"
	keyLastRemoval      key = "R"
	keyLastChore        key = "J"
	keyLastSanction     key = "L"
	keyLastFamily       key = "F"
	keyLastFamilyBucket key = "G"

	keyMembers    key = "m" // account: Member
	keyNodes      key = "n" // node: nodeRecord
	keyValidators key = "v" // validator key: Account
	keyActive     key = "a" // account: seat
	keyWaiting    key = "w" // account: Account, for candidates and the suspended
	keyInvites    key = "i" // invite key: Invitation
	keyPeers      key = "u" // IPFS peer: peerRecord
	keyPeersOf    key = "U" // account, IPFS peer: peer.ID, while it is registered

	keyBuckets     key = "k" // bucket: Bucket
	keyBags        key = "b" // bag: Bag
	keyBagNames    key = "N" // folded name, owner: BagID
	keyHeld        key = "h" // bucket, bag: BagID
	keyCommitments key = "c" // serial: commitmentRecord
	keyContents    key = "d" // bag, serial: content
	keyByCID       key = "x" // CID, bag: Serial
	keyBySHA1      key = "s" // SHA-1, serial: Serial
	keyKept        key = "A" // node, epoch, serial: Serial
	keyRemovals    key = "r" // node, ID: Removal
	keyChores      key = "j" // ID: chore
	keySelections  key = "q" // a chore's ID: Selection

	keyEntries key = "E" // account, number: Entry
	keyBallots key = "Q" // price, voter: Ballot
	keyTokens  key = "T" // account, hash: Grant
	keyTabs    key = "I" // account, provider: Tab

	keyLists      key = "0" // list: ListState
	keyListed     key = "1" // list, multihash, SHA-1: Listed
	keyListedSHA1 key = "2" // list, SHA-1, multihash: Listed, if it has a SHA-1
	keyDeclined   key = "3" // serial: Serial, while some node declines it

	keyServices key = "W" // name: BagID
	keyNames    key = "o" // a service's bag, path: Name

	keyFamilies      key = "M" // family: Family
	keyFamilyBuckets key = "D" // family's bucket: FamilyBucket
	keyOperators     key = "O" // account, family's bucket: Operator
	keyDistributed   key = "H" // family's bucket, bag: BagID
	keyShares        key = "Y" // kind of bag: []Share

	keyFeeds    key = "f" // feed key: Feed
	keyBagFeeds key = "e" // bag, feed key: Feed

	keyReports   key = "p" // accused, reporter, kind: OpenReport
	keySanctions key = "l" // number: Sanction
	keyTimers    key = "t" // time, key of a member, report or commitment: timer
	keyGrace     key = "g" // height, key of a member, report or commitment: timer

	keySeen      key = "z" // TxID: Height
	keySeenQueue key = "y" // time, TxID: seenEntry
)

func (k key) id(id [32]byte) key    { return k + key(id[:]) }
func (k key) number(n uint64) key   { return key(binary.BigEndian.AppendUint64([]byte(k), n)) }
func (k key) bag(b BagID) key       { return k.number(uint64(b)) }
func (k key) bucket(b BucketID) key { return k.number(uint64(b)) }
func (k key) serial(n Serial) key   { return k.number(uint64(n)) }
func (k key) node(n peer.ID) key    { return k.text(string(n)) }
func (k key) cid(c cid.Cid) key     { return k.text(c.KeyString()) }
func (k key) sha1(h [20]byte) key   { return k + key(h[:]) }

func (k key) family(f FamilyID) key             { return k.number(uint64(f)) }
func (k key) familyBucket(b FamilyBucketID) key { return k.number(uint64(b)) }

func (k key) text(s string) key {
	return key(binary.AppendUvarint([]byte(k), uint64(len(s)))) + key(s)
}

func reportKey(accused, reporter Account, kind ReportKind) key {
	return keyReports.id(accused).id(reporter).text(string(kind))
}
