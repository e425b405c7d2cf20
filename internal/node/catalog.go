package node

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/peering"
)

// catalog looks up objects on the ledgers of some channels, as they were when
// it was opened. It holds their views, so it must not be kept across a wait.
type catalog []*shelf

// shelf is one channel's part of a catalog.
type shelf struct {
	channel *channel
	view    bond.View
	bags    map[bond.BagID]*bond.Bag
	active  map[peer.ID]bool
	list    bond.ListState // of the channel's blacklist
}

// entry is a commitment, with where it lies. It may outlast its catalog.
type entry struct {
	bond.Commitment
	channel *channel
	bag     *bond.Bag
	serving []peer.ID // those of Accepted that are active providers
	listed  bool      // one of its names is on the channel's blacklist
}

func openCatalog(channels ...*channel) (k catalog, _ error) {
	for _, c := range channels {
		view, err := c.view()
		if err != nil {
			return nil, err
		}
		active, err := view.Active()
		if err != nil {
			return nil, err
		}
		list, err := view.ListState(bond.ChannelList)
		if err != nil {
			return nil, err
		}
		s := &shelf{c, view, map[bond.BagID]*bond.Bag{}, map[peer.ID]bool{}, list}
		for _, m := range active {
			s.active[m.Node] = true
		}
		k = append(k, s)
	}
	return k, nil
}

func (s *shelf) entry(c bond.Commitment) (entry, error) {
	if s.bags[c.Bag] == nil {
		bag, err := s.view.Bag(c.Bag)
		if err != nil {
			return entry{}, err
		}
		s.bags[c.Bag] = &bag
	}
	serving := slices.DeleteFunc(slices.Clone(c.Accepted), func(p peer.ID) bool { return !s.active[p] })
	e := entry{Commitment: c, channel: s.channel, bag: s.bags[c.Bag], serving: serving}
	if s.list.Entries == 0 {
		return e, nil
	}
	found, err := s.view.Listed(bond.ChannelList, bond.Content{CID: c.Object.CID, SHA1: c.Object.SHA1})
	e.listed = len(found) > 0
	return e, err
}

// find returns the commitments of the whole object that name stands for. A
// SHA-1 may lead to several objects.
func (k catalog) find(name cas.Name) (found entries, _ error) {
	if len(name.Path) > 0 {
		return nil, nil
	}
	for _, s := range k {
		all, err := peering.Committed(s.view, name)
		if err != nil {
			return nil, err
		}
		for _, c := range all {
			if !name.CID.Defined() && c.Object.SHA1 != name.SHA1 {
				continue // the name is its manifest's
			}
			e, err := s.entry(c)
			if err != nil {
				return nil, err
			}
			found = append(found, e)
		}
	}
	return found, nil
}

// entries are commitments, oldest first on each channel.
type entries []entry

func (all entries) where(keep func(entry) bool) entries {
	return slices.DeleteFunc(slices.Clone(all), func(e entry) bool { return !keep(e) })
}

// writable returns those that an account can move or delete.
func (all entries) writable(a bond.Account) entries {
	return all.where(func(e entry) bool { return e.bag.Writable(a) && !e.bag.Deleting })
}

// checked returns those whose names a holder has checked.
func (all entries) checked() entries { return all.where(func(e entry) bool { return !e.Pending() }) }

func (all entries) in(bag bond.BagID) entries {
	return all.where(func(e entry) bool { return e.Bag == bag })
}

// oneObject fails if a SHA-1 has led to different objects.
func (all entries) oneObject(name cas.Name) error { return oneOf(name, all.withCIDs(nil)) }

// withCIDs adds to ids those of the entries that it lacks.
func (all entries) withCIDs(ids []cid.Cid) []cid.Cid {
	for _, e := range all {
		if !slices.Contains(ids, e.Object.CID) {
			ids = append(ids, e.Object.CID)
		}
	}
	return ids
}

func oneOf(name cas.Name, ids []cid.Cid) error {
	if len(ids) > 1 {
		return fault.Invalid.Errorf("%s names both %s\ngive the CID instead", name, listCIDs(ids))
	}
	return nil
}

func listCIDs(ids []cid.Cid) string {
	texts := make([]string, len(ids))
	for i, id := range ids {
		texts[i] = id.String()
	}
	return strings.Join(texts, " and ")
}

// namesakes returns the whole objects that have a SHA-1, in the store and among
// its commitments. Another account's commitment counts once a holder has checked it.
func (n *Node) namesakes(h cas.SHA1, all entries) ([]cid.Cid, error) {
	ids, err := n.store.WithSHA1(h)
	counted := all.where(func(e entry) bool { return !e.bag.Deleting && (!e.Pending() || e.bag.Writable(n.account)) })
	return counted.withCIDs(ids), err
}

// findOne is k.find for a request that changes what it finds. It refuses a SHA-1
// that several objects have, wherever they lie.
func (n *Node) findOne(k catalog, name cas.Name) (entries, error) {
	all, err := k.find(name)
	if err != nil || name.CID.Defined() {
		return all, err
	}
	ids, err := n.namesakes(name.SHA1, all)
	return all, cmp.Or(err, oneOf(name, ids))
}

func (all entries) bagLabels() (labels []string) {
	for _, e := range all {
		labels = append(labels, bagLabel(*e.bag))
	}
	return labels
}

func bagLabel(b bond.Bag) string { return fmt.Sprintf("%q (%d)", b.Name, b.ID) }

func refOf(b bond.Bag) client.BagRef { return client.BagRef{ID: uint64(b.ID), Name: b.Name} }

// annotate adds to file what the ledgers say of its object.
func (all entries) annotate(file client.File) client.File {
	var serving, accepted, damaged []peer.ID
	for _, e := range all {
		serving, accepted, damaged = append(serving, e.serving...), append(accepted, e.Accepted...), append(damaged, e.Damaged...)
		file.Bags = append(file.Bags, refOf(*e.bag))
		file.Declined, file.Withheld = withNodes(file.Declined, e.Declined...), withNodes(file.Withheld, e.Withheld...)
		file.Blacklisted = file.Blacklisted || e.listed
	}
	if len(serving) == 0 {
		serving = accepted
	}
	file.Holders, file.Damaged = withNodes(file.Holders, serving...), withNodes(file.Damaged, damaged...)
	file.Pending = len(all) > 0 && len(all.checked()) == 0
	return file
}

// withNodes adds nodes to a sorted set.
func withNodes(set []string, nodes ...peer.ID) []string {
	for _, p := range nodes {
		set = append(set, p.String())
	}
	slices.Sort(set)
	return slices.Compact(set)
}

// batch is the objects that one transaction takes out of one bag.
type batch struct {
	channel *channel
	bag     bond.Bag
	serials []bond.Serial
	size    int64
}

// batches are the batches of distinct entries, one for each bag.
type batches struct {
	all   []*batch
	index map[*bond.Bag]*batch
}

// add returns the batch that e has joined.
func (bs *batches) add(e entry) *batch {
	b := bs.index[e.bag]
	if b == nil {
		if bs.index == nil {
			bs.index = map[*bond.Bag]*batch{}
		}
		b = &batch{channel: e.channel, bag: *e.bag}
		bs.index[e.bag], bs.all = b, append(bs.all, b)
	}
	b.serials, b.size = append(b.serials, e.Serial), b.size+max(e.Object.Size, e.Object.DAGSize)
	return b
}

// byBag sorts distinct entries into batches.
func (all entries) byBag() []*batch {
	var bs batches
	for _, e := range all {
		bs.add(e)
	}
	return bs.all
}
