package feeds

import "slices"

// listPage is the most subfeeds that are listed at once.
const listPage = 1024

// listed is one subfeed in the list of a feed's.
type listed struct {
	Subfeed Subfeed `cbor:"1,keyasint"`
	Head    head    `cbor:"2,keyasint"`
	Forked  bool    `cbor:"3,keyasint,omitempty"`
}

// subfeeds returns a page of the logs of a feed that sc sees, in order, from
// the first or from the one after the given.
func (s *Store) subfeeds(sc scope, id ID, after *Subfeed) (page []listed, _ error) {
	prefix := tableHeads.key(id[:], sc[:])
	from := prefix
	if after != nil {
		from = slices.Concat(prefix, after[:], []byte{0})
	}
	err := scan(s.db, from, beyond(prefix), func(key []byte, h head) bool {
		page = append(page, listed{Subfeed: Subfeed(key[len(prefix):]), Head: h})
		return len(page) < listPage
	})
	return page, err
}

// eachSubfeed visits what list gives, page after page, until visit fails.
func eachSubfeed(list func(after *Subfeed) ([]listed, error), visit func(listed) error) error {
	for after := (*Subfeed)(nil); ; {
		page, err := list(after)
		if err != nil {
			return err
		}
		for _, l := range page {
			if err := visit(l); err != nil {
				return err
			}
		}
		if len(page) < listPage {
			return nil
		}
		after = &page[len(page)-1].Subfeed
	}
}

// eachLog visits the logs of a feed that sc sees, until visit fails.
func (s *Store) eachLog(sc scope, id ID, visit func(Ref, head) error) error {
	list := func(after *Subfeed) ([]listed, error) { return s.subfeeds(sc, id, after) }
	return eachSubfeed(list, func(l listed) error { return visit(Ref{id, l.Subfeed}, l.Head) })
}

// feeds returns those of which sc sees any entry.
func (s *Store) feeds(sc scope) (ids []ID, _ error) {
	err := scan(s.db, tableHeads.key(), beyond(tableHeads.key()), func(key []byte, _ head) bool {
		if id := ID(key[1:]); scope(key[1+len(id):]) == sc {
			ids = append(ids, id)
		}
		return true
	})
	return slices.Compact(ids), err
}

// Has reports whether any entry of a feed is on this machine.
func (s *Store) Has(id ID) (found bool, _ error) {
	prefix := tableHeads.key(id[:])
	err := scan(s.db, prefix, beyond(prefix), func([]byte, head) bool {
		found = true
		return false
	})
	return found, err
}

// Counts returns how many of a feed's entries are on this machine: those that
// are signed, and those imported without its key.
func (s *Store) Counts(id ID) (signed, unsigned uint64, err error) {
	count := func(sc scope, total *uint64) error {
		return s.eachLog(sc, id, func(_ Ref, h head) error {
			*total += h.Length
			return nil
		})
	}
	if err = count(local, &signed); err == nil {
		err = count(foreign, &unsigned)
	}
	return signed, unsigned, err
}
