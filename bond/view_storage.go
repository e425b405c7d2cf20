package bond

import (
	"cmp"
	"iter"
	"slices"
	"strconv"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// walk yields what each record under prefix leads to, from within one Scan. An error ends it.
func walk[Index, T any](v View, prefix func(*state) key, from uint64, follow func(*state, Index) T) iter.Seq2[T, error] {
	return walkFrom(v, prefix, key("").number(from), follow)
}

func walkFrom[Index, T any](v View, prefix func(*state) key, from key, follow func(*state, Index) T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		s := &state{r: v.r}
		for e := range eachFrom[Index](s, prefix(s), from) {
			if record := follow(s, e); s.err == nil && !yield(record, nil) {
				return
			}
		}
		if s.err != nil {
			var zero T
			yield(zero, s.err)
		}
	}
}

func (k key) fixed(*state) key { return k }

func itself[T any](_ *state, record T) T { return record }

// Bag returns a bag.
func (v View) Bag(id BagID) (Bag, error) {
	return find(v, func(s *state) (Bag, error) { return s.findBag(id) })
}

// Bags yields the bags from an ID on.
func (v View) Bags(from BagID) iter.Seq2[Bag, error] {
	return walk(v, keyBags.fixed, uint64(from), (*state).resolve)
}

// BagNamed returns the bag that an account means by a number or a name: its own
// of that name, or else the only one that it can write to, or else the only one.
// No name means its first bag.
func (v View) BagNamed(asker Account, name string) (Bag, error) {
	return find(v, func(s *state) (Bag, error) {
		if id, err := strconv.ParseUint(name, 10, 64); err == nil {
			return s.findBag(BagID(id))
		}
		prefix := nameKey(cmp.Or(name, firstBagName))
		if id, ok := get[BagID](s, prefix.id(asker)); ok {
			return s.bag(id), nil
		}
		var all, writable []Bag
		for id := range each[BagID](s, prefix) {
			if b := s.bag(id); b.Kind != MemberBag {
				if all = append(all, b); b.Writable(asker) {
					writable = append(writable, b)
				}
			}
		}
		switch {
		case len(writable) == 1:
			return writable[0], nil
		case len(all) == 1:
			return all[0], nil
		case len(all) == 0:
			return Bag{}, fault.NotFound.Errorf("there is no bag named %.80q: see `surety bag ls`, or make it with `surety bag create`", name)
		}
		return Bag{}, fault.Invalid.Errorf("%d members have a bag named %q: give its number, from `surety bag ls --all`", len(all), name)
	})
}

// BagsOf returns the bags that a node holds, in ascending order.
func (v View) BagsOf(holder peer.ID) ([]BagID, error) {
	return read(v, func(s *state) (bags []BagID) {
		if m, _ := s.byNode(holder); m.State == StateActive {
			for _, b := range s.bucketsOf(m.Account) {
				bags = slices.AppendSeq(bags, each[BagID](s, keyHeld.bucket(b.ID)))
			}
		}
		slices.Sort(bags)
		return bags
	})
}

// Busy reports whether a chore waits for blocks with Steps.
func (v View) Busy() (bool, error) {
	return read(v, func(s *state) bool { return len(take(each[chore](s, keyChores), 1)) > 0 })
}

// Placing reports whether a round of placement has yet to reach some bags.
func (v View) Placing() (bool, error) {
	return read(v, func(s *state) bool {
		_, ok := get[round](s, keyRound)
		due, _ := get[bool](s, keyCramped)
		return ok || due
	})
}

// Bucket returns a bucket.
func (v View) Bucket(id BucketID) (Bucket, error) {
	return find(v, func(s *state) (Bucket, error) { return s.findBucket(id) })
}

// Buckets returns every bucket, in ascending order.
func (v View) Buckets() ([]Bucket, error) { return readList[Bucket](v, keyBuckets) }

// Commitment returns an object in a bag.
func (v View) Commitment(bag BagID, id cid.Cid) (Commitment, error) {
	return find(v, func(s *state) (Commitment, error) {
		c, ok := s.inBag(bag, id)
		if !ok {
			return c, fault.NotFound.Errorf("%s is not in bag %d", id, bag)
		}
		return c, nil
	})
}

// BySerial returns a commitment, in whichever bag it now lies.
func (v View) BySerial(n Serial) (Commitment, error) {
	return find(v, func(s *state) (Commitment, error) {
		c, ok := s.findSerial(n)
		if !ok {
			return c, fault.NotFound.Errorf("there is no commitment %d", n)
		}
		return c, nil
	})
}

// LastSerial returns the highest serial given so far.
func (v View) LastSerial() (Serial, error) {
	return read(v, func(s *state) Serial {
		n, _ := get[Serial](s, keyLastSerial)
		return n
	})
}

// Commitments yields a bag's objects from a serial on.
func (v View) Commitments(bag BagID, from Serial) iter.Seq2[Commitment, error] {
	return walk(v, keyContents.bag(bag).fixed, uint64(from), func(s *state, c content) Commitment { return s.commitment(c.Serial) })
}

// AllCommitments yields the objects of all bags from a serial on.
func (v View) AllCommitments(from Serial) iter.Seq2[Commitment, error] {
	return walk(v, keyCommitments.fixed, uint64(from), (*state).withoutVoid)
}

// KeptBy yields, from a serial on, the objects that have node as Accepted, Damaged or Withheld.
func (v View) KeptBy(node peer.ID, from Serial) iter.Seq2[Commitment, error] {
	return walk(v, func(s *state) key { return s.keptBy(node) }, uint64(from), (*state).commitment)
}

// Spare returns the nodes that may Shed their copies of c, whose bag is as Placed gives it.
func (v View) Spare(c Commitment, bag Bag) ([]peer.ID, error) {
	return read(v, func(s *state) []peer.ID { return s.spare(c, bag) })
}

// ByCID returns the commitments of a CID in all bags, oldest first.
func (v View) ByCID(id cid.Cid) ([]Commitment, error) {
	all, err := readIndex(v, keyByCID.cid(id), (*state).commitment)
	slices.SortFunc(all, func(a, b Commitment) int { return cmp.Compare(a.Serial, b.Serial) })
	return all, err
}

// BySHA1 returns the commitments that claim h as their SHA-1 or as their
// manifest's, oldest first. A pending one has not had the claim checked.
func (v View) BySHA1(h cas.SHA1) ([]Commitment, error) {
	return readIndex(v, keyBySHA1.sha1(h), (*state).commitment)
}

// Owes reports whether node must keep id in spite of any Removal: it is on
// record for it, or holds a bag that has it.
func (v View) Owes(node peer.ID, id cid.Cid) (bool, error) {
	return read(v, func(s *state) bool {
		for n := range each[Serial](s, keyByCID.cid(id)) {
			if c := s.commitment(n); slices.Contains(c.keepers(), node) || slices.Contains(s.placed(c, s.bag(c.Bag)).Holders, node) {
				return true
			}
		}
		return false
	})
}

// Removals yields, from an ID on, the removals that a node has yet to release.
func (v View) Removals(node peer.ID, from uint64) iter.Seq2[Removal, error] {
	return walk(v, keyRemovals.node(node).fixed, from, itself[Removal])
}

// Drained returns nil if the account could Leave now, and otherwise why not.
func (v View) Drained(a Account) error {
	_, err := find(v, func(s *state) (Member, error) {
		m, err := s.findMember(a)
		if err != nil {
			return m, err
		}
		return m, s.drained(m)
	})
	return err
}

// Sanctions yields every measure ever taken, oldest first.
func (v View) Sanctions() iter.Seq2[Sanction, error] {
	return walk(v, keySanctions.fixed, 0, itself[Sanction])
}
