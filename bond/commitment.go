package bond

import (
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
)

// Serial names a commitment for good, also when it moves to another bag. The first is 1.
type Serial uint64

// Commitment is an object in a bag.
type Commitment struct {
	Object cas.Object `cbor:"1,keyasint"`
	Bag    BagID      `cbor:"2,keyasint"`
	Serial Serial     `cbor:"3,keyasint"`
	Label  string     `cbor:"4,keyasint"`
	// Uploader is the upload key: while the object is pending, only this node
	// may push it. If it is an IPFS peer, the holders fetch the object from it.
	// It is empty if the bytes are to come over HTTP, with the Transfer's token.
	Uploader peer.ID   `cbor:"5,keyasint,omitempty"`
	Deposit  Credit    `cbor:"6,keyasint"`          // for the record
	Payer    Account   `cbor:"7,keyasint"`          // of Deposit and Disk, who gets them back
	Expires  Deadline  `cbor:"8,keyasint,omitzero"` // while it is pending
	Disk     Credit    `cbor:"9,keyasint"`
	Transfer Transfer  `cbor:"10,keyasint,omitzero"`
	Declined []peer.ID `cbor:"11,keyasint,omitempty"` // the nodes that will not hold it

	// Accepted lists the nodes that have the bytes, whether or not they still hold
	// the bag or are active, but for those since burned, retired or removed from
	// the channel. Damaged lists those that had them, and say that they need mending.
	// Withheld lists those that had them, and decline the object.
	Accepted []peer.ID `cbor:"-"`
	Damaged  []peer.ID `cbor:"-"`
	Withheld []peer.ID `cbor:"-"`
}

// Pending reports whether no holder has ever accepted the object. From the
// first acceptance on, its names and sizes count as checked.
func (c Commitment) Pending() bool { return c.Expires != Deadline{} }

// keepers returns the nodes that are on record for the object.
func (c Commitment) keepers() []peer.ID { return slices.Concat(c.Accepted, c.Damaged, c.Withheld) }

func (c Commitment) usage() Usage { return usageOf(c.Object) }

// bytes is the size that c is paid by.
func (c Commitment) bytes() uint64 { return uint64(c.usage().Bytes) }

func usageOf(o cas.Object) Usage { return Usage{max(o.Size, o.DAGSize), 1} }

func (c Commitment) event(kind EventKind, node peer.ID) Event {
	return Event{Kind: kind, Node: node, Bag: c.Bag, CID: c.Object.CID, Serial: c.Serial}
}

// commitmentRecord is a Commitment as stored. Some of its copies may be void.
type commitmentRecord struct {
	Commitment Commitment   `cbor:"1,keyasint"`
	Copies     []copyRecord `cbor:"2,keyasint,omitempty"`
}

type copyRecord struct {
	Node    peer.ID `cbor:"1,keyasint"`
	Epoch   uint64  `cbor:"2,keyasint,omitempty"` // the node's, when it accepted
	Damaged bool    `cbor:"3,keyasint,omitempty"`
}

// content is an entry of a bag's table of contents.
type content struct {
	Serial Serial `cbor:"1,keyasint"`
	Bytes  int64  `cbor:"2,keyasint"`
}

// withoutVoid returns r's commitment with the copies that still stand.
func (s *state) withoutVoid(r commitmentRecord) Commitment {
	c := r.Commitment
	for _, kept := range r.Copies {
		switch {
		case s.epoch(kept.Node) != kept.Epoch:
		case slices.Contains(c.Declined, kept.Node):
			c.Withheld = append(c.Withheld, kept.Node)
		case kept.Damaged:
			c.Damaged = append(c.Damaged, kept.Node)
		default:
			c.Accepted = append(c.Accepted, kept.Node)
		}
	}
	return c
}

func (s *state) findSerial(n Serial) (Commitment, bool) {
	r, ok := get[commitmentRecord](s, keyCommitments.serial(n))
	return s.withoutVoid(r), ok
}

// commitment is findSerial for a serial from an index.
func (s *state) commitment(n Serial) Commitment {
	return s.withoutVoid(need[commitmentRecord](s, keyCommitments.serial(n)))
}

func (s *state) inBag(bag BagID, id cid.Cid) (Commitment, bool) {
	n, ok := get[Serial](s, keyByCID.cid(id).bag(bag))
	if !ok {
		return Commitment{}, false
	}
	return s.commitment(n), true
}

func (l *ledger) saveCommitment(c Commitment) {
	r := commitmentRecord{Commitment: c}
	for i, node := range c.keepers() {
		r.Copies = append(r.Copies, copyRecord{node, l.epoch(node), i >= len(c.Accepted)})
	}
	put(l, keyCommitments.serial(c.Serial), r)
}

func (c Commitment) aliasKeys() (keys []key) {
	for _, h := range []cas.SHA1{c.Object.SHA1, c.Object.Manifest} {
		if !h.IsZero() {
			keys = append(keys, keyBySHA1.sha1(h).serial(c.Serial))
		}
	}
	return keys
}

// list enters c in its bag's indexes, and unlist takes it out of them.
func (l *ledger) list(c Commitment) {
	put(l, keyByCID.cid(c.Object.CID).bag(c.Bag), c.Serial)
	put(l, keyContents.bag(c.Bag).serial(c.Serial), content{c.Serial, c.usage().Bytes})
}

func (l *ledger) unlist(c Commitment) {
	l.remove(keyByCID.cid(c.Object.CID).bag(c.Bag))
	l.remove(keyContents.bag(c.Bag).serial(c.Serial))
}

// drop erases c and refunds what it holds. Each of its bag's holders, and each
// node on record for it or standing in, gets a Removal.
func (l *ledger) drop(c Commitment, holders []peer.ID) {
	nodes := slices.Concat(holders, c.keepers())
	if len(c.Declined) > 0 {
		nodes = append(nodes, l.placed(c, l.bag(c.Bag)).Holders...)
		l.remove(keyDeclined.serial(c.Serial))
	}
	slices.Sort(nodes)
	for _, node := range slices.Compact(nodes) {
		l.dismiss(&c, node)
	}
	l.endPending(&c)
	l.unlist(c)
	for _, k := range append(c.aliasKeys(), keyCommitments.serial(c.Serial)) {
		l.remove(k)
	}
	l.use(c.Bag, c.usage().negated())
	l.refund(c)
	l.emit(c.event(Deleted, ""))
}
