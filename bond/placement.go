package bond

import (
	"cmp"
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// One block looks at so many bags, and moves at most stepsPerBlock of them.
	bagsPerBlock = 512
	// overhead is what a bag or an object adds to a load, beside its bytes.
	overhead = 4096
)

// purpose says how far a round of placement goes.
type purpose bool

const (
	forCopies  purpose = false // give each bag its number of holders
	forBalance purpose = true  // and move bags from the most loaded to the least
)

// round is a placement of all bags that is under way.
type round struct {
	Next    BagID   `cbor:"1,keyasint"`
	Purpose purpose `cbor:"2,keyasint"`
}

// placement assigns bags to buckets. It is good until another changes them.
type placement struct {
	*ledger
	buckets   []Bucket // ascending
	providers map[Account]Member
	loads     map[Account]int64
}

func (l *ledger) placement() placement {
	p := placement{l, list[Bucket](l.state, keyBuckets), map[Account]Member{}, map[Account]int64{}}
	for _, s := range l.seats() {
		p.providers[s.Account] = l.member(s.Account)
	}
	for _, b := range p.buckets {
		p.loads[b.Operator] += b.load()
	}
	return p
}

func (b Bag) load() int64    { return b.Used.Bytes + overhead*(b.Used.Objects+1) }
func (b Bucket) load() int64 { return b.Used.Bytes + overhead*(b.Used.Objects+b.Bags) }

// placeBags starts a round, which a small channel finishes at once.
func (l *ledger) placeBags(why purpose) {
	under, _ := get[round](l.state, keyRound)
	put(l, keyRound, round{Purpose: why || under.Purpose})
	l.placeSome()
}

// placeSome takes the round under way one block's share further.
func (l *ledger) placeSome() {
	r, ok := get[round](l.state, keyRound)
	if !ok {
		return
	}
	p, moved := l.placement(), 0
	bags := take(eachFrom[Bag](l.state, keyBags, key("").bag(r.Next)), bagsPerBlock+1)
	for i, b := range bags {
		if i == bagsPerBlock || moved == stepsPerBlock {
			put(l, keyRound, round{b.ID, r.Purpose})
			return
		}
		if p.assign(b, p.choose(b, r.Purpose)) {
			moved++
		}
	}
	l.remove(keyRound)
}

func (l *ledger) placeBag(id BagID) {
	p, b := l.placement(), need[Bag](l.state, keyBags.bag(id))
	p.assign(b, p.choose(b, forCopies))
}

func (p placement) find(id BucketID) *Bucket {
	i, ok := slices.BinarySearchFunc(p.buckets, id, func(b Bucket, id BucketID) int { return cmp.Compare(b.ID, id) })
	if !ok {
		p.fail("the ledger's bucket %d is missing", id)
		return &Bucket{ID: id}
	}
	return &p.buckets[i]
}

func (p placement) loadOf(id BucketID) int64 { return p.loads[p.find(id).Operator] }

func (p placement) active(id BucketID) bool {
	_, ok := p.providers[p.find(id).Operator]
	return ok
}

func (p placement) staying(id BucketID) bool {
	return p.active(id) && p.providers[p.find(id).Operator].Leaving == Staying
}

func (p placement) wanted(b Bag) int {
	switch b.Replicas {
	case DefaultReplicas:
		return p.channel.Settings.Replicas
	case AllReplicas:
		return maxActive
	}
	return int(b.Replicas)
}

// choose drops the buckets whose operators are gone or going, then the most
// loaded while there are too many, and fills up from the least loaded.
func (p placement) choose(b Bag, why purpose) []BucketID {
	chosen := slices.DeleteFunc(slices.Clone(b.Buckets), func(id BucketID) bool { return !p.staying(id) })
	for len(chosen) > p.wanted(b) {
		i := p.mostLoaded(chosen)
		chosen = slices.Delete(chosen, i, i+1)
	}
	for len(chosen) < p.wanted(b) {
		next := p.leastLoaded(b, chosen)
		if next == 0 {
			break
		}
		chosen = append(chosen, next)
	}
	if len(chosen) == 0 { // one that is going is better than none
		return slices.DeleteFunc(slices.Clone(b.Buckets), func(id BucketID) bool { return !p.active(id) })
	}
	if why == forBalance && !b.Assigned {
		// A move copies the whole bag, so it must narrow the gap by a fair part of that.
		from, to := p.mostLoaded(chosen), p.leastLoaded(b, chosen)
		if to != 0 && slices.Equal(chosen, b.Buckets) && p.loadOf(chosen[from])-p.loadOf(to) >= b.load()+b.load()/4 {
			chosen = append(slices.Delete(chosen, from, from+1), to)
		}
	}
	return chosen
}

// mostLoaded returns an index, and on a tie the last.
func (p placement) mostLoaded(ids []BucketID) (most int) {
	for i, id := range ids {
		if p.loadOf(id) >= p.loadOf(ids[most]) {
			most = i
		}
	}
	return most
}

// leastLoaded returns the bucket that should join the chosen ones, or 0 if none
// can. It goes by the operator's load, then the bucket's, then the lowest ID.
func (p placement) leastLoaded(b Bag, chosen []BucketID) BucketID {
	taken := map[Account]bool{}
	for _, id := range chosen {
		taken[p.find(id).Operator] = true
	}
	var best Bucket
	for _, c := range p.buckets {
		if taken[c.Operator] || !p.staying(c.ID) || c.Closed || p.providers[c.Operator].Full || c.admits(b.Used) != nil {
			continue
		}
		if best.ID == 0 || cmp.Or(cmp.Compare(p.loads[c.Operator], p.loads[best.Operator]), cmp.Compare(c.load(), best.load())) < 0 {
			best = c
		}
	}
	return best.ID
}

// assign puts a bag on these buckets, and reports whether that is a change.
func (p placement) assign(b Bag, buckets []BucketID) bool {
	if slices.Equal(b.Buckets, buckets) {
		return false
	}
	shift := func(id BucketID, bags int64, used Usage) {
		c := p.find(id)
		c.Bags, c.Used = c.Bags+bags, c.Used.plus(used)
		p.loads[c.Operator] += bags * b.load()
		p.saveBucket(*c)
	}
	for _, id := range b.Buckets {
		if !slices.Contains(buckets, id) {
			shift(id, -1, b.Used.negated())
			p.remove(keyHeld.bucket(id).bag(b.ID))
		}
	}
	for _, id := range buckets {
		if !slices.Contains(b.Buckets, id) {
			shift(id, 1, b.Used)
			put(p.ledger, keyHeld.bucket(id).bag(b.ID), b.ID)
		}
	}
	b.Buckets = buckets
	p.saveBag(b)
	p.emit(Event{Kind: BagMoved, Bag: b.ID})
	return true
}

// Assign puts a bag on exactly these buckets, as many as it has replicas. It
// then moves only if one of them fails. With none, it is placed like any other
// again. The storage lead signs it.
type Assign struct {
	Bag     BagID      `cbor:"1,keyasint"`
	Buckets []BucketID `cbor:"2,keyasint,omitempty"`
}

func (a Assign) check() error {
	if len(a.Buckets) > maxActive {
		return fault.Invalid.Errorf("a bag lies on at most %d buckets", maxActive)
	}
	return nil
}

func (a Assign) apply(l *ledger, m Member) error {
	if err := l.leadOnly(m, StorageLead, "reassign a bag"); err != nil {
		return err
	}
	b, err := l.liveBag(a.Bag)
	if err != nil {
		return err
	}
	b.Assigned = len(a.Buckets) > 0
	l.saveBag(b)
	if !b.Assigned {
		return nil
	}
	if len(a.Buckets) != b.Copies {
		return fault.Refused.Errorf("bag %s is to have %d copies, so it takes %d buckets, not %d: to change that, use `surety bag set --replicas`",
			b.label(), b.Copies, b.Copies, len(a.Buckets))
	}
	p := l.placement()
	for i, id := range a.Buckets {
		if err := p.mayTake(b, id, a.Buckets[:i]); err != nil {
			return err
		}
	}
	p.assign(b, a.Buckets)
	return nil
}

func (p placement) mayTake(b Bag, id BucketID, others []BucketID) error {
	c, err := p.findBucket(id)
	switch {
	case err != nil:
		return err
	case !p.staying(id):
		return fault.Refused.Errorf("bucket %d has no operator that is active and staying", id)
	case slices.ContainsFunc(others, func(other BucketID) bool { return p.find(other).Operator == c.Operator }):
		return fault.Refused.Errorf("account %.12s operates two of these buckets, which would be one copy", c.Operator)
	case slices.Contains(b.Buckets, id):
		return nil
	case c.Closed:
		return fault.Refused.Errorf("bucket %d takes no new bags", id)
	case p.providers[c.Operator].Full:
		return fault.Refused.Errorf("the operator of bucket %d has no room", id)
	}
	return c.admits(b.Used)
}

// Rebalance evens out the providers' loads, as happens by itself when one
// joins. The storage lead signs it.
type Rebalance struct{}

func (Rebalance) check() error { return nil }

func (Rebalance) apply(l *ledger, m Member) error {
	if err := l.leadOnly(m, StorageLead, "rebalance"); err != nil {
		return err
	}
	l.placeBags(forBalance)
	return nil
}

// SetFull says whether the signer, a provider, is out of room. While it is, it
// gets no new bag. Each of Bags, which it cannot finish, goes to another
// provider if one can take it.
type SetFull struct {
	Full bool    `cbor:"1,keyasint,omitempty"`
	Bags []BagID `cbor:"2,keyasint,omitempty"`
}

func (a SetFull) check() error {
	if len(a.Bags) > stepsPerBlock || !a.Full && len(a.Bags) > 0 {
		return fault.Invalid.Errorf("only a full provider gives up bags, and at most %d at once", stepsPerBlock)
	}
	return nil
}

func (a SetFull) apply(l *ledger, m Member) error {
	if m.Role != RoleProvider {
		return fault.Refused.Errorf("the account is a %s, not a provider", m.Role)
	}
	if m.Full != a.Full {
		m.Full = a.Full
		if l.save(m); !m.Full {
			l.placeBags(forCopies)
		}
	}
	p := l.placement()
	for _, id := range a.Bags {
		b, _ := get[Bag](l.state, keyBags.bag(id)) // one that is gone has no buckets
		if i := slices.IndexFunc(b.Buckets, func(id BucketID) bool { return p.find(id).Operator == m.Account }); i >= 0 {
			if next := p.leastLoaded(b, b.Buckets); next != 0 {
				p.assign(b, append(slices.Delete(slices.Clone(b.Buckets), i, i+1), next))
			}
		}
	}
	return nil
}
