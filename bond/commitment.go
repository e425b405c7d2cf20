package bond

import (
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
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
	Uploader peer.ID  `cbor:"5,keyasint,omitempty"`
	Deposit  Credit   `cbor:"6,keyasint"`
	Payer    Account  `cbor:"7,keyasint"`
	Expires  Deadline `cbor:"8,keyasint,omitzero"` // while it is pending

	// Accepted lists the nodes that have the bytes, whether or not they still hold
	// the bag or are active, but for those since burned, retired or removed from
	// the channel. Damaged lists those that had them, and say that they need mending.
	Accepted []peer.ID `cbor:"-"`
	Damaged  []peer.ID `cbor:"-"`
}

// Pending reports whether no holder has ever accepted the object. From the
// first acceptance on, its names and sizes count as checked.
func (c Commitment) Pending() bool { return c.Expires != Deadline{} }

// keepers returns the nodes that are on record for the object.
func (c Commitment) keepers() []peer.ID { return slices.Concat(c.Accepted, c.Damaged) }

func (c Commitment) usage() Usage { return usageOf(c.Object) }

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

// drop erases c and refunds its deposit. Each of its bag's holders, and each
// node on record for it, gets a Removal.
func (l *ledger) drop(c Commitment, holders []peer.ID) {
	nodes := slices.Concat(holders, c.keepers())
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
	payer := l.member(c.Payer)
	payer.Credit = l.sum(payer.Credit, c.Deposit)
	put(l, keyMembers.id(c.Payer), payer)
	l.emit(c.event(Deleted, ""))
}

// Item is an object with the name that it was put under.
type Item struct {
	Object cas.Object `cbor:"1,keyasint"`
	Label  string     `cbor:"2,keyasint"`
}

func (it Item) check() error {
	switch o := it.Object; {
	case min(o.Size, o.DAGSize) < 0 || max(o.Size, o.DAGSize) > maxObjectSize:
		return fault.Invalid.Errorf("an object's sizes must be from 0 to %d bytes, not %d and %d", int64(maxObjectSize), o.Size, o.DAGSize)
	case o.Dir && (!o.SHA1.IsZero() || !o.Manifest.IsZero()):
		return fault.Invalid.Errorf("a tree has no SHA-1 and no manifest")
	case !o.Dir && o.SHA1.IsZero():
		return fault.Invalid.Errorf("a file needs its SHA-1")
	case len(it.Label) > maxLabel:
		return fault.Invalid.Errorf("a label of %d bytes is over the limit of %d", len(it.Label), maxLabel)
	}
	return checkCID(it.Object.CID)
}

// Commit puts objects into a bag, all or none, and holds a deposit for each.
// They are pending, with the signer's node as their upload key. An object that
// the bag has already stays as it is, but that a pending one gets that key and
// a new expiry. If the bag has its CID with other names or sizes, Commit
// replaces that while it is pending.
type Commit struct {
	Bag   BagID  `cbor:"1,keyasint,omitempty"` // by default the signer's first
	Items []Item `cbor:"2,keyasint"`
	// Source is the upload key instead: one of the signer's IPFS peers, which
	// must meet the source rule for each item.
	Source peer.ID `cbor:"3,keyasint,omitzero"`
}

func (a Commit) check() error {
	if err := checkBatch(len(a.Items)); err != nil {
		return err
	}
	// One item must not replace another, which would refund a deposit before it is paid.
	named := map[cid.Cid]cas.Object{}
	for _, it := range a.Items {
		if err := it.check(); err != nil {
			return err
		}
		if o, ok := named[it.Object.CID]; ok && o != it.Object {
			return fault.Invalid.Errorf("%s is listed twice, with different names or sizes", o.CID)
		}
		named[it.Object.CID] = it.Object
	}
	if a.Source != "" {
		return checkPeer(a.Source)
	}
	return nil
}

func (a Commit) uploader(l *ledger, m Member) (peer.ID, error) {
	if a.Source == "" {
		return m.Node, nil
	}
	var largest int64
	for _, it := range a.Items {
		largest = max(largest, it.Object.Size)
	}
	return a.Source, l.ownSource(m, a.Source, largest)
}

func (a Commit) apply(l *ledger, m Member) error {
	if err := m.permits(ProvideFiles); err != nil {
		return err
	}
	if why := l.channel.Blocked; why != "" {
		return fault.Refused.Errorf("the storage lead has blocked all uploads: %q", why)
	}
	uploader, err := a.uploader(l, m)
	if err != nil {
		return err
	}
	bag, err := l.openBag(m, a.Bag)
	if err != nil {
		return err
	}
	l.overtake(bag, a.Items)
	var added Usage
	var deposits Credit
	for _, it := range a.Items {
		if fresh, err := l.makeWay(bag, it.Object, uploader); err != nil {
			return err
		} else if !fresh {
			continue
		}
		c := Commitment{Object: it.Object, Bag: bag.ID, Serial: Serial(l.next(keyLastSerial)), Label: it.Label, Payer: m.Account}
		c.Deposit = l.channel.Settings.StorageRate.times(uint64(c.usage().Bytes))
		added, deposits = added.plus(c.usage()), deposits.plus(c.Deposit)
		l.awaitUpload(c, uploader)
		l.list(c)
		for _, k := range c.aliasKeys() {
			put(l, k, c.Serial)
		}
	}
	if err := l.admits(bag.Buckets, added); err != nil {
		return err
	}
	l.use(bag.ID, added)
	m = l.member(m.Account) // with any refunds
	if err := m.pay(deposits, "deposit"); err != nil {
		return err
	}
	put(l, keyMembers.id(m.Account), m)
	return nil
}

// openBag returns a bag that m can put objects in now. It does not wait for a
// round of placement to reach that bag.
func (l *ledger) openBag(m Member, id BagID) (Bag, error) {
	bag, err := l.writableBag(m, id)
	if err != nil {
		return bag, err
	}
	if len(bag.Holders) < max(bag.Copies, len(bag.Buckets)) {
		l.placeBag(bag.ID)
		bag = l.bag(bag.ID)
	}
	if len(bag.Holders) == 0 {
		return bag, fault.Refused.Errorf("no bucket takes bag %s: see `surety bucket ls`, and ask the storage lead to open one", bag.label())
	}
	return bag, nil
}

func (l *ledger) admits(buckets []BucketID, more Usage) error {
	for _, id := range buckets {
		if err := l.bucket(id).admits(more); err != nil {
			return err
		}
	}
	return nil
}

// makeWay deals with what the bag has under o's CID, and reports whether o
// needs a new commitment.
func (l *ledger) makeWay(bag Bag, o cas.Object, uploader peer.ID) (fresh bool, _ error) {
	old, ok := l.inBag(bag.ID, o.CID)
	switch {
	case !ok:
		return true, nil
	case old.Object == o && old.Pending():
		l.awaitUpload(old, uploader)
		return false, nil
	case old.Object == o:
		return false, nil
	case !old.Pending():
		return false, fault.Refused.Errorf("%s is stored with another SHA-1 or size, which its holders have checked: remove it first", o.CID)
	}
	l.drop(old, nil)
	return true, nil
}

// awaitUpload saves c as pending, from now on and with this upload key.
func (l *ledger) awaitUpload(c Commitment, uploader peer.ID) {
	l.endPending(&c)
	c.Uploader, c.Expires = uploader, Deadline{Time: l.block.Time.add(l.channel.Settings.UploadExpiry)}
	l.arm(c.timer())
	l.saveCommitment(c)
	l.emit(c.event(Committed, uploader))
}

func (l *ledger) endPending(c *Commitment) {
	if c.Pending() {
		l.disarm(c.timer())
	}
	c.Uploader, c.Expires = "", Deadline{}
}

// ResetUpload gives pending objects a new upload key and a new expiry. The key
// is a member's node, or an IPFS peer of the signer's that meets the source
// rule. A writer of their bags signs it, or the key's member, to renew it.
type ResetUpload struct {
	Serials  []Serial `cbor:"1,keyasint"`
	Uploader peer.ID  `cbor:"2,keyasint"`
}

func (a ResetUpload) check() error {
	if err := checkBatch(len(a.Serials)); err != nil {
		return err
	}
	return checkPeer(a.Uploader)
}

func (a ResetUpload) apply(l *ledger, m Member) error {
	_, node := l.byNode(a.Uploader)
	if _, err := l.ipfsPeer(a.Uploader); !node && err != nil {
		return fault.NotFound.Errorf("node %s is no member of this channel", a.Uploader)
	}
	allowed := map[BagID]bool{}
	for _, n := range a.Serials {
		c, ok := l.findSerial(n)
		if !ok {
			return fault.NotFound.Errorf("commitment %d has expired or was deleted: put the object again", n)
		}
		if !node {
			if err := l.ownSource(m, a.Uploader, c.Object.Size); err != nil {
				return err
			}
		}
		if renews := c.Uploader == a.Uploader && (!node || a.Uploader == m.Node); !renews && !allowed[c.Bag] {
			if _, err := l.writableBag(m, c.Bag); err != nil {
				return err
			}
			allowed[c.Bag] = true
		}
		if c.Pending() {
			l.awaitUpload(c, a.Uploader)
		}
	}
	return nil
}
