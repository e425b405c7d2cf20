package bond

import (
	"iter"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// maxListed bounds the entries of one blacklist.
const maxListed = 100_000

// ChannelList stands, in place of an account, for the storage lead's
// blacklist, which holds for the whole channel.
var ChannelList Account

// Content is a file, tree, page or block, by one of its names or both. A CID
// stands for all those with the same hash.
type Content struct {
	CID  cid.Cid  `cbor:"1,keyasint,omitzero"`
	SHA1 cas.SHA1 `cbor:"2,keyasint,omitzero"`
}

func (c Content) check() error {
	if !c.CID.Defined() && !c.SHA1.IsZero() {
		return nil
	}
	return checkCID(c.CID)
}

func (c Content) hash() string {
	if !c.CID.Defined() {
		return ""
	}
	return string(c.CID.Hash())
}

// keys returns where an entry lies: under its CID, which may be none, and under its SHA-1.
func (c Content) keys(list Account) (byCID, bySHA1 key) {
	return keyListed.id(list).text(c.hash()).sha1(c.SHA1), keyListedSHA1.id(list).sha1(c.SHA1).text(c.hash())
}

// Listed is an entry of a blacklist.
type Listed struct {
	Content Content `cbor:"1,keyasint"`
	Reason  string  `cbor:"2,keyasint,omitempty"`
	Time    Time    `cbor:"3,keyasint"`
}

// ListState sums up a blacklist. Changes grows with each change.
type ListState struct {
	Entries int    `cbor:"1,keyasint,omitempty"`
	Changes uint64 `cbor:"2,keyasint"`
}

func (s *state) listState(list Account) ListState {
	state, _ := get[ListState](s, keyLists.id(list))
	return state
}

// listed returns the entries of a list that have either name of c. One with both comes twice.
func (s *state) listed(in Account, c Content) (entries []Listed) {
	if c.CID.Defined() {
		entries = list[Listed](s, keyListed.id(in).text(c.hash()))
	}
	if !c.SHA1.IsZero() {
		entries = append(entries, list[Listed](s, keyListedSHA1.id(in).sha1(c.SHA1))...)
	}
	return entries
}

// ListState returns the state of an account's blacklist, or of the ChannelList.
func (v View) ListState(list Account) (ListState, error) {
	return read(v, func(s *state) ListState { return s.listState(list) })
}

// Listed returns the entries of a blacklist that have either name of c.
func (v View) Listed(list Account, c Content) ([]Listed, error) {
	return read(v, func(s *state) []Listed { return s.listed(list, c) })
}

// Blacklist yields all the entries of a list.
func (v View) Blacklist(list Account) iter.Seq2[Listed, error] {
	return walkFrom(v, keyListed.id(list).fixed, "", itself[Listed])
}

// checkUnlisted refuses items that are on the channel's list.
func (s *state) checkUnlisted(items []Item) error {
	if s.listState(ChannelList).Entries == 0 {
		return nil
	}
	for _, it := range items {
		o := it.Object
		for _, e := range append(s.listed(ChannelList, Content{o.CID, o.SHA1}), s.listed(ChannelList, Content{SHA1: o.Manifest})...) {
			return fault.Refused.Errorf("%s is on the channel's blacklist (%q): only the storage lead can take it off", o.CID, e.Reason)
		}
	}
	return nil
}

// Blacklist changes the list of its signer, a provider or a distributor. With
// Channel it changes the channel's, and the storage lead signs it. Remove takes
// off every entry that has one of these names, and comes first.
type Blacklist struct {
	Channel bool      `cbor:"1,keyasint,omitempty"`
	Add     []Content `cbor:"2,keyasint,omitempty"`
	Remove  []Content `cbor:"3,keyasint,omitempty"`
	Reason  string    `cbor:"4,keyasint,omitempty"`
}

func (a Blacklist) check() error {
	if err := checkBatch(len(a.Add) + len(a.Remove)); err != nil {
		return err
	}
	for _, all := range [][]Content{a.Add, a.Remove} {
		for _, c := range all {
			if err := c.check(); err != nil {
				return err
			}
		}
	}
	return checkReason(a.Reason, false)
}

func (a Blacklist) apply(l *ledger, m Member) error {
	list := m.Account
	if a.Channel {
		if err := l.leadOnly(m, StorageLead, "change the channel's blacklist"); err != nil {
			return err
		}
		list = ChannelList
	} else if m.Role == RoleMember && len(a.Add) > 0 {
		return fault.Refused.Errorf("only a provider or a distributor has a blacklist, and this account is a member")
	}
	state := l.listState(list)
	for _, c := range a.Remove {
		for _, e := range l.listed(list, c) {
			byCID, bySHA1 := e.Content.keys(list)
			if _, there := get[Listed](l.state, byCID); there {
				state.Entries--
			}
			l.remove(byCID)
			l.remove(bySHA1)
		}
	}
	for _, c := range a.Add {
		byCID, bySHA1 := c.keys(list)
		if _, there := get[Listed](l.state, byCID); !there {
			state.Entries++
		}
		e := Listed{c, a.Reason, l.block.Time}
		if put(l, byCID, e); !c.SHA1.IsZero() {
			put(l, bySHA1, e)
		}
	}
	if state.Entries > maxListed {
		return fault.Refused.Errorf("a blacklist has at most %d entries: take some off, or list a folder in place of its files", maxListed)
	}
	state.Changes++
	put(l, keyLists.id(list), state)
	l.emit(Event{Kind: BlacklistChanged, Account: list})
	return nil
}
