package bond

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
)

// placement assigns bags to the active providers and tracks their loads.
type placement struct {
	*ledger
	before, after []seat
}

func (l *ledger) placement() placement {
	seats := l.seats()
	return placement{l, seats, slices.Clone(seats)}
}

func (l *ledger) newBag(owner Account) BagID {
	bag := Bag{ID: BagID(l.next(keyLastBag)), Owner: owner}
	p := l.placement()
	p.place(bag)
	p.saveLoads()
	return bag.ID
}

// placeBags brings every bag in line with the active set and the replicas setting.
func (l *ledger) placeBags() {
	p := l.placement()
	for _, bag := range list[Bag](l.state, keyBags) {
		p.place(bag)
	}
	p.saveLoads()
}

// place drops the holders that are no longer active, then the newest while
// there are too many, and fills up from the least loaded providers. It moves
// no bag for balance alone.
func (p placement) place(old Bag) {
	bag := old
	bag.Replicas, bag.Holders = p.channel.Settings.Replicas, nil
	want := min(bag.Replicas, len(p.after))
	for _, node := range old.Holders {
		i := slices.IndexFunc(p.after, func(s seat) bool { return s.Node == node })
		if i >= 0 && len(bag.Holders) < want {
			bag.Holders = append(bag.Holders, node)
			continue
		}
		p.remove(keyHeld.node(node).bag(bag.ID))
		if i >= 0 {
			p.after[i].Bags--
		}
	}
	for len(bag.Holders) < want {
		s := p.leastLoaded(bag.Holders)
		s.Bags++
		bag.Holders = append(bag.Holders, s.Node)
		put(p.ledger, keyHeld.node(s.Node).bag(bag.ID), bag.ID)
	}
	moved := !slices.Equal(bag.Holders, old.Holders)
	if moved || bag.Replicas != old.Replicas {
		put(p.ledger, keyBags.bag(bag.ID), bag)
	}
	if moved {
		p.emit(Event{Kind: BagMoved, Account: bag.Owner, Bag: bag.ID})
	}
}

// leastLoaded breaks a tie by the lowest account.
func (p placement) leastLoaded(except []peer.ID) *seat {
	var best *seat
	for i := range p.after {
		if s := &p.after[i]; (best == nil || s.Bags < best.Bags) && !slices.Contains(except, s.Node) {
			best = s
		}
	}
	return best
}

func (p placement) saveLoads() {
	for i, s := range p.after {
		if s != p.before[i] {
			put(p.ledger, keyActive.id(s.Account), s)
		}
	}
}
