package peering

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/singleflight"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/cas"
)

// maxRemembered is how many screenings, and how many rulings of holders, are kept for one list.
const maxRemembered = 1 << 14

// blacklist is one list at one of its changes, with what is known to follow from it.
// Reading a long one into memory takes seconds, so until then each name is looked up
// on the ledger. That may show a later change, which soon replaces this value anyway.
type blacklist struct {
	ledger *chain.Chain
	owner  bond.Account
	state  bond.ListState
	broken error // set if the ledger could not be read: the list then refuses all

	lookUps atomic.Int64
	loading atomic.Bool
	loaded  atomic.Pointer[listTable]

	screening  singleflight.Group
	screenings *lru.TwoQueueCache[cid.Cid, cas.Screening] // which a pass over the store does not flush
	rulings    *lru.TwoQueueCache[question, heard]
	refused    *lru.TwoQueueCache[cid.Cid, time.Time] // when all sources last refused an object for this list
}

// listTable is a list in memory.
type listTable struct {
	byHash map[string]*ListedError
	bySHA1 map[cas.SHA1]*ListedError
}

// renew returns an account's list as the ledger has it, which is old if that is up to date.
func renew(old *blacklist, ledger *chain.Chain, owner bond.Account) *blacklist {
	state, err := ledger.View().ListState(owner)
	if err == nil && old != nil && old.broken == nil && old.state == state {
		return old
	}
	l := &blacklist{ledger: ledger, owner: owner, state: state, broken: err}
	if !l.empty() {
		l.screenings, _ = lru.New2Q[cid.Cid, cas.Screening](maxRemembered) // it fails only for a size below 1
		l.rulings, _ = lru.New2Q[question, heard](maxRemembered)
		l.refused, _ = lru.New2Q[cid.Cid, time.Time](maxRemembered)
	}
	return l
}

func (l *blacklist) empty() bool { return l.state.Entries == 0 && l.broken == nil }

// load reads the list into memory, unless another caller has begun to, or wanted says no more.
func (l *blacklist) load(wanted func() bool) {
	if l.empty() || l.loading.Swap(true) {
		return
	}
	t := &listTable{map[string]*ListedError{}, map[cas.SHA1]*ListedError{}}
	reasons := map[string]string{} // most entries share theirs
	for e, err := range l.ledger.View().Blacklist(l.owner) {
		if err != nil || !wanted() {
			return // the ledger is asked for each name, as before
		}
		reason := cmp.Or(reasons[e.Reason], e.Reason)
		reasons[reason] = reason
		entry := &ListedError{List: l.owner, Content: e.Content, Reason: reason}
		if e.Content.CID.Defined() {
			t.byHash[string(e.Content.CID.Hash())] = entry
		}
		if !e.Content.SHA1.IsZero() {
			t.bySHA1[e.Content.SHA1] = entry
		}
	}
	l.loaded.Store(t)
}

// has returns the refusal of either name of c.
func (l *blacklist) has(c bond.Content) error {
	if l.state.Entries == 0 || c == (bond.Content{}) {
		return l.broken
	}
	// A look-up costs about what loading an entry does, so by then loading is the cheaper.
	if l.loaded.Load() == nil && l.lookUps.Add(1) > int64(l.state.Entries) {
		l.load(func() bool { return true })
	}
	t := l.loaded.Load()
	if t == nil {
		entries, err := l.ledger.View().Listed(l.owner, c)
		if len(entries) == 0 {
			return err
		}
		return &ListedError{List: l.owner, Content: entries[0].Content, Reason: entries[0].Reason}
	}
	entry := t.bySHA1[c.SHA1]
	if entry == nil && c.CID.Defined() && len(t.byHash) > 0 {
		entry = t.byHash[string(c.CID.Hash())]
	}
	if entry == nil {
		return nil
	}
	return entry
}

// CheckCID implements cas.Blacklist.
func (l *blacklist) CheckCID(id cid.Cid) error { return l.has(bond.Content{CID: id}) }

// CheckSHA1 implements cas.Blacklist.
func (l *blacklist) CheckSHA1(h cas.SHA1) error { return l.has(bond.Content{SHA1: h}) }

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
