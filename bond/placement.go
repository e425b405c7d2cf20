package bond

import (
	"cmp"
	"slices"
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
	Last    BagID   `cbor:"2,keyasint"` // later bags were placed when they were made
	Purpose purpose `cbor:"3,keyasint"`
	Again   bool    `cbor:"4,keyasint,omitempty"` // another follows, for what has changed since it began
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

// placeBags starts a round, which a small channel finishes at once. A round
// that is under way goes on first: if changes sent it back to the start, a
// steady run of them would keep it from ever reaching the later bags.
func (l *ledger) placeBags(why purpose) {
	if r, ok := get[round](l.state, keyRound); ok {
		r.Again, r.Purpose = true, r.Purpose || why
		put(l, keyRound, r)
		return
	}
	l.startRound(why)
	l.placeSome()
}

func (l *ledger) startRound(why purpose) {
	last, _ := get[BagID](l.state, keyLastBag)
	put(l, keyRound, round{Last: last, Purpose: why})
}

// placeSome takes the round under way one block's share further.
func (l *ledger) placeSome() {
	r, ok := get[round](l.state, keyRound)
	if !ok {
		return
	}
	p, moved := l.placement(), 0
	for i, b := range take(eachFrom[Bag](l.state, keyBags, key("").bag(r.Next)), bagsPerBlock+1) {
		if b.ID > r.Last {
			break
		}
		if i == bagsPerBlock || moved == stepsPerBlock {
			r.Next = b.ID
			put(l, keyRound, r)
			return
		}
		if p.assign(b, p.choose(b, r.Purpose)) {
			moved++
		}
	}
	if l.remove(keyRound); r.Again {
		l.startRound(r.Purpose)
	}
}

// noteCramped records that a voucher has left some bag short of holders.
func (l *ledger) noteCramped() {
	if _, cramped := get[bool](l.state, keyCramped); !cramped {
		put(l, keyCramped, false)
	}
}

// noteRoom records that a bag or bucket has shrunk, if any bag waits for that.
func (l *ledger) noteRoom() {
	if room, cramped := get[bool](l.state, keyCramped); cramped && !room {
		put(l, keyCramped, true)
	}
}

// placeDue does a block's share of placement.
func (l *ledger) placeDue() {
	l.placeSome()
	if room, _ := get[bool](l.state, keyCramped); room {
		if _, under := get[round](l.state, keyRound); !under {
			l.remove(keyCramped)
			l.startRound(forCopies)
		}
	}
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
			if len(p.open(chosen)) > 0 {
				p.noteCramped()
			}
			break
		}
		chosen = append(chosen, next)
	}
	if len(chosen) == 0 { // one that is going is better than none
		return slices.DeleteFunc(slices.Clone(b.Buckets), func(id BucketID) bool { return !p.active(id) })
	}
	if why == forBalance && !b.Assigned && !b.Deleting {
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

// open returns the buckets that could join the chosen ones, vouchers aside.
func (p placement) open(chosen []BucketID) (open []Bucket) {
	taken := map[Account]bool{}
	for _, id := range chosen {
		taken[p.find(id).Operator] = true
	}
	for _, c := range p.buckets {
		if !taken[c.Operator] && p.staying(c.ID) && !c.Closed && !p.providers[c.Operator].Full {
			open = append(open, c)
		}
	}
	return open
}

// leastLoaded returns the bucket that should join the chosen ones, or 0 if none
// can. It goes by the operator's load, then the bucket's, then the lowest ID.
func (p placement) leastLoaded(b Bag, chosen []BucketID) BucketID {
	var best Bucket
	for _, c := range p.open(chosen) {
		if c.admits(b.Used) != nil {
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
			p.noteRoom()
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
