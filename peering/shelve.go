package peering

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
)

// maxShelved bounds the suspects that are remembered through one provider's declines.
const maxShelved = 256

// shelve sets aside the suspects that a provider has declined, and brings back
// those that it claims to have again. On the shelf a suspect keeps its misses and
// its clock stands still, so a decline neither wipes the record nor adds to it.
// It is forgotten once the provider neither withholds the object nor holds its bag.
func (r *record) shelve(view bond.View, node peer.ID) {
	if r.shelved == nil {
		r.shelved = map[bond.Serial]*suspect{}
	}
	for n, known := range r.suspects {
		if c, _ := view.BySerial(n); !keeps(c, node) {
			if delete(r.suspects, n); len(r.shelved) < maxShelved {
				r.shelved[n] = known
			}
		}
	}
	for n, known := range r.shelved {
		c, _ := view.BySerial(n)
		if keeps(c, node) {
			due := time.Now().Add(-mendingTime)
			known.since, known.asked = known.since.Add(time.Since(known.asked)), due
			r.suspects[n] = known
		} else if bag, _ := view.Bag(c.Bag); slices.Contains(c.Withheld, node) || slices.Contains(bag.Holders, node) {
			continue
		}
		delete(r.shelved, n)
	}
}

// declinesAMiss reports whether the provider has declined an object after it failed an audit of it.
func (r *record) declinesAMiss() bool {
	for _, known := range r.shelved {
		if known.misses > 0 {
			return true
		}
	}
	return false
}
