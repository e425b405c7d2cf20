package bond

import (
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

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

// Commit puts objects into a bag, all or none, and pays their Fee.
// They are pending, with the signer's node as their upload key. An object that
// the bag has already stays as it is, but that a pending one gets that key, a
// new expiry and today's prices, with the signer as its payer. If the bag has
// its CID with other names or sizes, Commit replaces that while it is pending.
type Commit struct {
	Bag   BagID  `cbor:"1,keyasint,omitempty"` // by default the signer's first
	Items []Item `cbor:"2,keyasint"`
	// Source is the upload key instead: one of the signer's IPFS peers, which
	// must meet the source rule for each item.
	Source peer.ID `cbor:"3,keyasint,omitzero"`
	// Cap is the most that the bandwidth may cost. By default, that is twice what is paid for it now.
	Cap Credit `cbor:"4,keyasint,omitempty"`
	// Token takes the place of an upload key, for one item. It expires within upload-expiry.
	Token *TokenTerms `cbor:"5,keyasint,omitempty"`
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
	switch {
	case a.Token != nil && (len(a.Items) > 1 || a.Source != ""):
		return fault.Invalid.Errorf("a token is for one object, which has no other source")
	case a.Token != nil:
		return a.Token.check()
	case a.Source != "":
		return checkPeer(a.Source)
	}
	return nil
}

func (a Commit) uploader(l *ledger, m Member) (peer.ID, error) {
	if expiry := l.channel.Settings.UploadExpiry; a.Token != nil && a.Token.Expires > l.block.Time.add(expiry+ledgerLag) {
		return "", fault.Refused.Errorf("an upload's token must expire within the upload-expiry (%s) of the ledger's time, %s", formatDuration(expiry), l.block.Time.text())
	} else if a.Token != nil {
		return "", nil
	} else if a.Source == "" {
		return m.Node, nil
	}
	var largest int64
	for _, it := range a.Items {
		largest = max(largest, it.Object.Size)
	}
	return a.Source, l.ownSource(m, a.Source, largest)
}

func (a Commit) apply(l *ledger, m Member) error {
	o, err := a.enter(l, m)
	if err != nil {
		return err
	}
	return o.pay(l)
}

// enter does all of a but its payment.
func (a Commit) enter(l *ledger, m Member) (o order, _ error) {
	if err := m.permits(ProvideFiles); err != nil {
		return o, err
	}
	if why := l.channel.Blocked; why != "" {
		return o, fault.Refused.Errorf("the storage lead has blocked all uploads: %q", why)
	}
	if err := l.checkUnlisted(a.Items); err != nil {
		return o, err
	}
	uploader, err := a.uploader(l, m)
	if err != nil {
		return o, err
	}
	bag, err := l.openBag(m, a.Bag)
	if err != nil {
		return o, err
	}
	l.overtake(bag, a.Items)
	o = order{Quote: Quote{Rate: l.cheapest(bag, a.Token != nil)}, payer: m.Account, uploader: uploader}
	var added Usage
	named := map[cid.Cid]bool{}
	for _, it := range a.Items {
		if named[it.Object.CID] {
			continue
		}
		named[it.Object.CID] = true
		c, found, err := l.makeWay(bag, it.Object)
		if err != nil {
			return o, err
		} else if !found {
			c = l.newCommitment(bag.ID, it)
			added = added.plus(c.usage())
		}
		if !found || c.Pending() {
			o.add(l, c)
		}
	}
	if err := l.admits(bag.Buckets, added); err != nil {
		return o, err
	}
	l.use(bag.ID, added)
	if a.Token != nil && o.Objects > 0 {
		c := &o.objects[0]
		c.Transfer.Token = a.Token.Hash
		if err := l.grant(m.Account, *a.Token, c.Serial); err != nil {
			return o, err
		}
	}
	err = o.save(l, a.Cap)
	return o, err
}

// newCommitment enters an item in the indexes. The caller saves it.
func (l *ledger) newCommitment(bag BagID, it Item) Commitment {
	c := Commitment{Object: it.Object, Bag: bag, Serial: Serial(l.next(keyLastSerial)), Label: it.Label}
	l.list(c)
	for _, k := range c.aliasKeys() {
		put(l, k, c.Serial)
	}
	return c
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

// makeWay returns the bag's commitment to o, if it has one. It drops a pending
// one that has o's CID with other names or sizes.
func (l *ledger) makeWay(bag Bag, o cas.Object) (c Commitment, found bool, _ error) {
	old, ok := l.inBag(bag.ID, o.CID)
	switch {
	case !ok || old.Object == o:
		return old, ok, nil
	case !old.Pending():
		return c, false, fault.Refused.Errorf("%s is stored with another SHA-1 or size, which its holders have checked: remove it first", o.CID)
	}
	l.drop(old, nil)
	return c, false, nil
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
// rule. A writer of their bags signs it, or the key's member, to renew it. With
// another key, or one that has become or ceased to be a source, the signer pays
// for the bandwidth, and its last payer is refunded.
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
	o := order{payer: m.Account, uploader: a.Uploader}
	allowed, bags := map[BagID]bool{}, bagCache{}
	for _, n := range slices.Compact(slices.Sorted(slices.Values(a.Serials))) {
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
		switch {
		case !c.Pending():
		case o.keepsPrice(l, c):
			l.awaitUpload(c, a.Uploader)
		default:
			o.Rate = l.cheapest(bags.get(l.state, c.Bag), false)
			o.addTransfer(l, c)
		}
	}
	if err := o.save(l, 0); err != nil {
		return err
	}
	return o.pay(l)
}

// keepsPrice reports whether c's bytes are to come in the way that was paid for.
func (o *order) keepsPrice(l *ledger, c Commitment) bool {
	switch {
	case c.Uploader != o.uploader:
		return false
	case c.Transfer.Source != Account{}:
		return l.maySource(o.uploader, c.Object.Size) == nil
	}
	return !o.pulls(l, c)
}
