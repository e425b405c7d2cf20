package peering

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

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

// NewLists returns the lists of an account.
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
	next.height = l.ledger.Head().Height // before the lists, which are then no older
	next.channel, next.own = renew(next.channel, l.ledger, bond.ChannelList), renew(next.own, l.ledger, l.account)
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
		return 1 + f.channel.state.Changes + f.own.state.Changes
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
