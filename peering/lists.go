package peering

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/singleflight"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// maxRemembered is how many screenings, and how many rulings of holders, are kept for one list.
const maxRemembered = 1 << 14

// ListedError is a refusal for an entry of a blacklist. It is a fault.Refused.
type ListedError struct {
	List    bond.Account `cbor:"1,keyasint"` // whose it is, or bond.ChannelList
	Content bond.Content `cbor:"2,keyasint"`
	Reason  string       `cbor:"3,keyasint,omitempty"`

	hearsay bool // a peer has said that the entry applies, and this node has not seen it
}

// heard marks an entry that came from a peer.
func (e *ListedError) heard() *ListedError {
	e.hearsay = true
	return e
}

// Error is one line, and safe to show to anyone.
func (e *ListedError) Error() string {
	whose, why := "the channel's blacklist", ""
	if e.List != bond.ChannelList {
		whose = fmt.Sprintf("the blacklist of account %.12s", e.List)
	}
	if e.Reason != "" {
		why = ": " + text.Safe(e.Reason)
	}
	return fmt.Sprintf("%s is on %s%s", cas.Name{CID: e.Content.CID, SHA1: e.Content.SHA1}, whose, why)
}

func (e *ListedError) Unwrap() error { return fault.Refused }

// HTTPStatus is what a gateway answers with.
func (e *ListedError) HTTPStatus() int { return http.StatusUnavailableForLegalReasons }

// listed returns the entry that err is for, or nil.
func listed(err error) *ListedError {
	entry, _ := errors.AsType[*ListedError](err)
	return entry
}

// seenListed returns the entry that err is for, if this node has itself found that it applies.
func seenListed(err error) *ListedError {
	if entry := listed(err); entry != nil && !entry.hearsay {
		return entry
	}
	return nil
}

// blacklist is one list at one of its changes, with what is known to follow from it.
type blacklist struct {
	owner   bond.Account
	changes uint64
	byHash  map[string]*ListedError
	bySHA1  map[cas.SHA1]*ListedError
	broken  error // set if the ledger could not be read: the list then refuses all

	screening  singleflight.Group
	screenings *lru.TwoQueueCache[cid.Cid, cas.Screening] // which a pass over the store does not flush
	rulings    *lru.TwoQueueCache[question, heard]
	refused    *lru.TwoQueueCache[cid.Cid, time.Time] // when all sources last refused an object for this list
}

// renew returns an account's list as view has it, which is old if that is up to date.
func renew(old *blacklist, view bond.View, owner bond.Account) *blacklist {
	state, err := view.ListState(owner)
	if err == nil && old != nil && old.broken == nil && old.changes == state.Changes {
		return old
	}
	l := &blacklist{owner: owner, changes: state.Changes, broken: err}
	if state.Entries == 0 {
		return l
	}
	l.byHash, l.bySHA1 = make(map[string]*ListedError, state.Entries), make(map[cas.SHA1]*ListedError, state.Entries)
	l.screenings, _ = lru.New2Q[cid.Cid, cas.Screening](maxRemembered) // it fails only for a size below 1
	l.rulings, _ = lru.New2Q[question, heard](maxRemembered)
	l.refused, _ = lru.New2Q[cid.Cid, time.Time](maxRemembered)
	reasons := map[string]string{} // most entries share theirs
	for e, err := range view.Blacklist(owner) {
		if l.broken = err; err != nil {
			break
		}
		reason := cmp.Or(reasons[e.Reason], e.Reason)
		reasons[reason] = reason
		entry := &ListedError{List: owner, Content: e.Content, Reason: reason}
		if e.Content.CID.Defined() {
			l.byHash[string(e.Content.CID.Hash())] = entry
		}
		if !e.Content.SHA1.IsZero() {
			l.bySHA1[e.Content.SHA1] = entry
		}
	}
	return l
}

func (l *blacklist) empty() bool { return l.byHash == nil && l.broken == nil }

// CheckCID implements cas.Blacklist.
func (l *blacklist) CheckCID(id cid.Cid) error {
	if len(l.byHash) > 0 && id.Defined() {
		if entry := l.byHash[string(id.Hash())]; entry != nil {
			return entry
		}
	}
	return l.broken
}

// CheckSHA1 implements cas.Blacklist.
func (l *blacklist) CheckSHA1(h cas.SHA1) error {
	if entry := l.bySHA1[h]; entry != nil {
		return entry
	}
	return l.broken
}

// has returns the refusal of either name of c.
func (l *blacklist) has(c bond.Content) error { return cmp.Or(l.CheckCID(c.CID), l.CheckSHA1(c.SHA1)) }

// bearsOut reports whether a peer's refusal, which may be nil, names an entry of this list.
func (l *blacklist) bearsOut(entry *ListedError) bool {
	return entry != nil && entry.List == l.owner && listed(l.has(entry.Content)) != nil
}

// refusedLately reports whether the sources' word on an object still stands. It
// ends before the next routine pass, so that one who lies only delays a copy.
func (l *blacklist) refusedLately(root cid.Cid) bool {
	if l.refused == nil {
		return false
	}
	at, _ := l.refused.Get(root)
	return time.Since(at) < routinePass/2
}

// checkObject goes by the names that an object has on the ledger.
func (l *blacklist) checkObject(o cas.Object) error {
	return cmp.Or(l.CheckCID(o.CID), l.CheckSHA1(o.SHA1), l.CheckSHA1(o.Manifest))
}

// screen compares an object of the store with the list, once for all who ask.
func (l *blacklist) screen(ctx context.Context, store *cas.Store, root cid.Cid) (cas.Screening, error) {
	if l.empty() || l.broken != nil {
		return cas.Screening{}, l.broken
	}
	for {
		if known, ok := l.screenings.Get(root); ok {
			return known, nil
		}
		found, err, shared := l.screening.Do(root.KeyString(), func() (any, error) {
			found, err := store.Screen(ctx, root, l)
			if err == nil {
				l.screenings.Add(root, found)
			}
			return found, err
		})
		// A screening ends with the request that began it.
		if !shared || ctx.Err() != nil || !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded) {
			return found.(cas.Screening), err
		}
	}
}

// Lists are the blacklists that bind a node on one channel: the channel's and
// its account's own. They are as new as the ledger's last block, and need no network.
type Lists struct {
	store   *cas.Store
	ledger  *chain.Chain
	account bond.Account

	renewing sync.Mutex
	last     atomic.Pointer[inForce]
}

// inForce is both lists at one height.
type inForce struct {
	height       bond.Height
	channel, own *blacklist
}

// NewLists returns the lists of an account. It reads them when they are first needed.
func NewLists(store *cas.Store, ledger *chain.Chain, account bond.Account) *Lists {
	return &Lists{store: store, ledger: ledger, account: account}
}

func (l *Lists) now() *inForce {
	if last := l.last.Load(); last != nil && last.height == l.ledger.Head().Height {
		return last
	}
	l.renewing.Lock()
	defer l.renewing.Unlock()
	next := inForce{}
	if last := l.last.Load(); last != nil {
		next = *last
	}
	next.height = l.ledger.Head().Height // before the view, which is then no older
	view := l.ledger.View()
	next.channel, next.own = renew(next.channel, view, bond.ChannelList), renew(next.own, view, l.account)
	l.last.Store(&next)
	return &next
}

func (f *inForce) both() [2]*blacklist { return [2]*blacklist{f.channel, f.own} }

func (f *inForce) empty() bool { return f.channel.empty() && f.own.empty() }

func (f *inForce) checkObject(o cas.Object) error {
	return cmp.Or(f.own.checkObject(o), f.channel.checkObject(o))
}

// Version is 0 while both lists are empty. Otherwise it differs after each change of either.
func (l *Lists) Version() uint64 {
	if f := l.now(); !f.empty() {
		return 1 + f.channel.changes + f.own.changes
	}
	return 0
}

// CheckName refuses a name that is itself listed, whatever its path.
func (l *Lists) CheckName(name cas.Name) error {
	return l.now().checkObject(cas.Object{CID: name.CID, SHA1: name.SHA1})
}

// CheckCID implements cas.Blacklist.
func (l *Lists) CheckCID(id cid.Cid) error { return l.CheckName(cas.Name{CID: id}) }

// CheckSHA1 implements cas.Blacklist.
func (l *Lists) CheckSHA1(h cas.SHA1) error { return l.CheckName(cas.Name{SHA1: h}) }

// Check refuses a block, file or folder that the lists withhold from an object
// of the store. With all, it also refuses one that has such a thing under it.
func (l *Lists) Check(ctx context.Context, root, id cid.Cid, all bool) error {
	for _, list := range l.now().both() {
		found, err := list.screen(ctx, l.store, root)
		if err == nil && all {
			err = found.Touches(id)
		}
		if err = cmp.Or(err, found.Withholds(id)); err != nil {
			return err
		}
	}
	return nil
}

// withheld is Check for a peer's request. Of a root that the channel does not
// have here, it tells only what the lists themselves do.
func (l *Lists) withheld(ctx context.Context, held bool, root, id cid.Cid) error {
	if l.now().empty() {
		return nil
	}
	if refusal := cmp.Or(l.CheckCID(id), l.CheckCID(root)); refusal != nil || !held {
		return refusal
	}
	err := l.Check(ctx, root, id, false)
	if err == nil || listed(err) != nil {
		return err
	}
	return fault.Unavailable.Errorf("it cannot compare the object with its blacklists now")
}

// filter takes the places that the lists do not withhold.
func (l *Lists) filter(ctx context.Context) cas.Filter {
	return func(p cas.Place) error { return l.Check(ctx, p.Root.CID, p.CID, false) }
}

// forFetch spares a fetch the screening of what the store has, while the lists are empty.
func (l *Lists) forFetch() cas.Blacklist {
	if l.now().empty() {
		return nil
	}
	return l
}
