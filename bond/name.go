package bond

import (
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

// Name binds a path of a service to an object. The object can leave the
// channel while the name stays.
type Name struct {
	Service   string  `cbor:"1,keyasint"`
	Path      string  `cbor:"2,keyasint,omitempty"` // segments with slashes between them; empty for the root
	CID       cid.Cid `cbor:"3,keyasint"`
	Publisher Account `cbor:"4,keyasint"`
	Time      Time    `cbor:"5,keyasint"`
}

// String returns SERVICE:/PATH.
func (n Name) String() string { return n.Service + ":/" + n.Path }

// CheckService returns fault.Invalid unless name is a lower-case DNS label that can name a bag.
func CheckService(name string) error {
	if len(name) > maxDNSLabel || !isDNSLabel(name) || strings.Trim(name, "0123456789") == "" {
		return fault.Invalid.Errorf("%.80q cannot name a service: use 1 to %d of a-z, 0-9 and inner hyphens, not all digits", name, maxDNSLabel)
	}
	return checkBagName(name)
}

func isDNSLabel(s string) bool {
	return s != "" && strings.Trim(s, "-") == s && strings.Trim(s, "abcdefghijklmnopqrstuvwxyz0123456789-") == ""
}

// CheckPath returns fault.Invalid unless path can be that of a Name.
func CheckPath(path string) error {
	segments := strings.Split(path, "/")
	switch {
	case path == "":
		return nil
	case len(path) > maxPath || len(segments) > maxDepth:
		return fault.Invalid.Errorf("a name's path has at most %d bytes and %d segments: publish a folder higher up", maxPath, maxDepth)
	case slices.ContainsFunc(segments, unfitSegment):
		return fault.Invalid.Errorf("%.80q is no path for a name: use UTF-8 without control characters, and no segment that is empty, . or ..", path)
	}
	return nil
}

func unfitSegment(s string) bool {
	unfit := func(r rune) bool { return r < ' ' || 0x7f <= r && r < 0xa0 || r == '/' }
	return s == "" || s == "." || s == ".." || !utf8.ValidString(s) || strings.ContainsFunc(s, unfit)
}

func (s *state) service(name string) (Bag, error) {
	id, ok := get[BagID](s, keyServices.text(name))
	if !ok {
		return Bag{}, fault.NotFound.Errorf("there is no service %.80q: see `surety names`", name)
	}
	return s.bag(id), nil
}

// Service returns the bag that is a service.
func (v View) Service(name string) (Bag, error) {
	return find(v, func(s *state) (Bag, error) { return s.service(name) })
}

// Services returns every service's bag, sorted by name.
func (v View) Services() ([]Bag, error) {
	bags, err := readIndex(v, keyServices, (*state).bag)
	slices.SortFunc(bags, func(a, b Bag) int { return strings.Compare(a.Name, b.Name) })
	return bags, err
}

// Names returns a service's names, sorted by path.
func (v View) Names(service string) ([]Name, error) {
	return find(v, func(s *state) ([]Name, error) {
		b, err := s.service(service)
		if err != nil {
			return nil, err
		}
		names := list[Name](s, keyNames.bag(b.ID))
		slices.SortFunc(names, func(a, b Name) int { return strings.Compare(a.Path, b.Path) })
		return names, nil
	})
}

// Resolve returns the service's name with the longest path that path starts
// with, and the segments that are left.
func (v View) Resolve(service string, path []string) (name Name, rest []string, err error) {
	name, err = find(v, func(s *state) (Name, error) {
		b, err := s.service(service)
		if err != nil {
			return Name{}, err
		}
		depth := min(len(path), maxDepth)
		if i := slices.IndexFunc(path[:depth], unfitSegment); i >= 0 {
			depth = i
		}
		for ; depth >= 0; depth-- {
			if n, ok := get[Name](s, keyNames.bag(b.ID).text(strings.Join(path[:depth], "/"))); ok {
				rest = path[depth:]
				return n, nil
			}
		}
		return Name{}, unpublished(service, strings.Join(path, "/"))
	})
	return name, rest, err
}

func unpublished(service, path string) error {
	return fault.NotFound.Errorf("service %s has nothing at %.200q: see `surety names %s`", service, "/"+path, service)
}

// Publish binds a path of a service to an object that is accepted in any bag.
// A writer of the service signs it. What the path had before is deleted if it
// lies in the service's own bag and has no other name there, unless KeepOld.
type Publish struct {
	Service string  `cbor:"1,keyasint"`
	Path    string  `cbor:"2,keyasint,omitempty"`
	CID     cid.Cid `cbor:"3,keyasint"`
	KeepOld bool    `cbor:"4,keyasint,omitempty"`
}

func checkName(service, path string) error {
	if err := CheckService(service); err != nil {
		return err
	}
	return CheckPath(path)
}

func (a Publish) check() error {
	if err := checkName(a.Service, a.Path); err != nil {
		return err
	}
	return checkCID(a.CID)
}

func (a Publish) apply(l *ledger, m Member) error {
	if err := m.permits(ProvideFiles); err != nil {
		return err
	}
	bag, err := l.writableService(m, a.Service)
	if err != nil {
		return err
	}
	if err := l.stored(a.CID); err != nil {
		return err
	}
	k := keyNames.bag(bag.ID).text(a.Path)
	old, replaces := get[Name](l.state, k)
	switch {
	case old.CID == a.CID:
		return nil
	case !replaces && len(l.keys(keyNames.bag(bag.ID), maxNames)) == maxNames:
		return fault.Refused.Errorf("service %s has %d names, which is the limit: publish a folder in place of its files", a.Service, maxNames)
	}
	put(l, k, Name{a.Service, a.Path, a.CID, m.Account, l.block.Time})
	l.emit(Event{Kind: NameChanged, Bag: bag.ID, CID: a.CID})
	if replaces && !a.KeepOld {
		l.dropUnnamed(bag, old.CID)
	}
	return nil
}

func (s *state) writableService(m Member, name string) (Bag, error) {
	b, err := s.service(name)
	if err == nil && !b.Writable(m.Account) {
		err = fault.Refused.Errorf("service %s belongs to account %.12s, and this account is not among its writers", name, b.Owner)
	}
	return b, err
}

// stored returns nil if some bag has id accepted, and is not about to delete it.
func (s *state) stored(id cid.Cid) error {
	err := fault.NotFound.Errorf("%s is in no bag of this channel: put it first", id)
	for n := range each[Serial](s, keyByCID.cid(id)) {
		if c := s.commitment(n); c.Pending() {
			err = fault.Refused.Errorf("no holder has accepted %s yet: finish its upload first", id)
		} else if work, due := s.choreFor(c); !due || work.To != 0 {
			return nil
		}
	}
	return err
}

// dropUnnamed deletes id from a service's bag, unless one of its names points
// to it. A pending object is someone's new upload, and stays. One that a chore
// has yet to reach is left to that chore.
func (l *ledger) dropUnnamed(service Bag, id cid.Cid) {
	for n := range each[Name](l.state, keyNames.bag(service.ID)) {
		if n.CID == id {
			return
		}
	}
	if c, ok := l.inBag(service.ID, id); ok && !c.Pending() {
		if _, due := l.choreFor(c); !due {
			l.drop(c, service.Holders)
		}
	}
}

// Unpublish removes a name, and deals with its object as Publish does. The
// channel's owner can remove anyone's name, but that deletes nothing.
type Unpublish struct {
	Service string `cbor:"1,keyasint"`
	Path    string `cbor:"2,keyasint,omitempty"`
	KeepOld bool   `cbor:"3,keyasint,omitempty"`
}

func (a Unpublish) check() error { return checkName(a.Service, a.Path) }

func (a Unpublish) apply(l *ledger, m Member) error {
	bag, err := l.writableService(m, a.Service)
	if errors.Is(err, fault.Refused) && m.Account == l.channel.Owner {
		a.KeepOld, err = true, nil
	}
	if err != nil {
		return err
	}
	k := keyNames.bag(bag.ID).text(a.Path)
	old, ok := get[Name](l.state, k)
	if !ok {
		return unpublished(a.Service, a.Path)
	}
	l.remove(k)
	l.emit(Event{Kind: NameChanged, Bag: bag.ID})
	if !a.KeepOld {
		l.dropUnnamed(bag, old.CID)
	}
	return nil
}
