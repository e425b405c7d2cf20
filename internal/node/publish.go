package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

func (n *Node) findAddress(on, typed string) (*channel, address, error) {
	at, err := parseBindable(typed)
	if err != nil {
		return nil, at, err
	}
	c, err := n.member(on)
	return c, at, err
}

// OpenService returns the bag for what is to be published at an address, and makes it if need be.
func (n *Node) OpenService(ctx context.Context, on, typed string, observe Observer) (client.Bag, error) {
	c, at, err := n.findAddress(on, typed)
	if err != nil {
		return client.Bag{}, err
	}
	bag, err := n.openService(ctx, c, at.service, observe)
	return describeBag(bag), err
}

func (n *Node) openService(ctx context.Context, c *channel, name string, observe Observer) (bond.Bag, error) {
	bag, err := c.ledger.View().Service(name)
	if errors.Is(err, fault.NotFound) {
		refusal := c.ledger.Submit(ctx, n.keys.Account, bond.CreateBag{Name: name, Kind: bond.ServiceBag})
		switch bag, err = c.ledger.View().Service(name); {
		case refusal == nil:
			observe.notice("made service %s, whose bag has the same name", name)
		case err != nil: // or else another request has just made it
			return bag, fmt.Errorf("cannot make service %s, whose bag would have that name: %w", name, refusal)
		}
	}
	if err == nil && !bag.Writable(n.account) {
		err = fault.Refused.Errorf("service %s belongs to account %.12s\nchoose another name, or ask it for `surety bag allow %s %.12s`", name, bag.Owner, name, n.account)
	}
	return bag, err
}

// PublishAt binds an address to an object that holders have accepted.
func (n *Node) PublishAt(ctx context.Context, on, uri, typed string, keepOld bool, observe Observer) (client.Publication, error) {
	c, at, err := n.findAddress(on, typed)
	if err != nil {
		return client.Publication{}, err
	}
	file, id, err := n.publishable(ctx, c, uri)
	if err != nil {
		return client.Publication{}, err
	}
	bag, err := n.openService(ctx, c, at.service, observe)
	if err != nil {
		return client.Publication{}, err
	}
	// Nothing is what a failed build leaves, and should cost no one the last good version.
	change, err := n.rebind(ctx, c, bag, at, id, keepOld || file.Size == 0, observe)
	return client.Publication{File: file, NameChange: change}, err
}

func (n *Node) publishable(ctx context.Context, c *channel, uri string) (client.File, cid.Cid, error) {
	name, err := n.parseName(ctx, c.id, uri)
	if err != nil {
		return client.File{}, cid.Undef, err
	}
	all, err := lookUpOn([]*channel{c}, name)
	checked := all.checked()
	switch {
	case err != nil:
	case len(name.Path) > 0:
		err = fault.Invalid.Errorf("%s is a part of a tree, and only what was put as a whole can be published\nfetch it with `surety get -o PATH`, and publish that path", name)
	case len(all) == 0:
		err = fault.NotFound.Errorf("%s is in no bag of %s\npublish it by its path, or put it first", name, c.name)
	case len(checked) == 0:
		err = fault.Unavailable.Errorf("no holder has accepted %s yet\nsee `surety uploads ls --all`", name)
	default:
		err = checked.oneObject(name)
	}
	if err != nil {
		return client.File{}, cid.Undef, err
	}
	file, id := all.describe(checked[0], name), checked[0].Object.CID
	_, absent := n.store.Stat(id)
	file.Local = absent == nil
	return file, id, nil
}

// Unpublish frees an address.
func (n *Node) Unpublish(ctx context.Context, on, typed string, keepOld bool, observe Observer) (client.NameChange, error) {
	c, at, err := n.findAddress(on, typed)
	if err != nil {
		return client.NameChange{}, err
	}
	bag, err := c.ledger.View().Service(at.service)
	if err != nil {
		return client.NameChange{}, err
	}
	return n.rebind(ctx, c, bag, at, cid.Undef, keepOld, observe)
}

// rebind binds an address to id, or for no CID frees it. If the old object
// leaves the account's bags, this node's own copy goes with it, as in Remove.
func (n *Node) rebind(ctx context.Context, c *channel, bag bond.Bag, at address, id cid.Cid, keepOld bool, observe Observer) (client.NameChange, error) {
	change := client.NameChange{Address: at.describe()}
	old, borrower, err := boundAt(c.ledger.View(), bag, at)
	if err != nil {
		return change, err
	}
	keep := keepOld || borrower != ""
	var action bond.Action = bond.Unpublish{Service: at.service, Path: at.path(), KeepOld: keep}
	if id.Defined() {
		action = bond.Publish{Service: at.service, Path: at.path(), CID: id, KeepOld: keep}
	}
	before, _ := c.ledger.View().Commitment(bag.ID, old) // none if it lies elsewhere
	if err := c.ledger.Submit(ctx, n.keys.Account, action); err != nil || !old.Defined() || old == id {
		return change, err
	}
	after, err := lookUpOn([]*channel{c}, cas.Name{CID: old})
	change.Old, change.OldDeleted = old.String(), before.Serial != 0 && len(after.in(bag.ID)) == 0
	switch uri := before.Object.URI(before.Label); {
	case err != nil, before.Serial == 0:
	case !change.OldDeleted && borrower != "" && !keepOld:
		observe.notice("the old version stays in bag %s, for %s points to it: %s", bagLabel(bag), borrower, uri)
	case !change.OldDeleted:
		observe.notice("the old version stays in bag %s: %s", bagLabel(bag), uri)
	case len(after) > 0:
		observe.notice("the old version has left bag %s, and stays in %s: %s", bagLabel(bag), strings.Join(after.bagLabels(), ", "), uri)
	default:
		observe.notice("the old version has left the channel, which --keep-old prevents: %s", uri)
	}
	if _, absent := n.store.Stat(old); err == nil && absent == nil && change.OldDeleted && len(after.writable(n.account)) == 0 {
		err = n.releaseAll([]cid.Cid{old}, cas.Hold{Channel: c.id, Reason: cas.Own})
	}
	return change, err
}

// boundAt returns the object at an address, if any, and a name of another
// service that would dangle if it left this one's bag. The rules would let it.
func boundAt(view bond.View, bag bond.Bag, at address) (id cid.Cid, borrower string, _ error) {
	old, rest, err := view.Resolve(at.service, at.segments)
	if errors.Is(err, fault.NotFound) || len(rest) > 0 {
		return cid.Undef, "", nil
	} else if err != nil {
		return cid.Undef, "", err
	}
	lying, err := view.ByCID(old.CID)
	if err != nil || slices.ContainsFunc(lying, func(c bond.Commitment) bool { return c.Bag != bag.ID && !c.Pending() }) {
		return old.CID, "", err
	}
	names, err := allNames(view)
	if i := slices.IndexFunc(names, func(n bond.Name) bool { return n.CID == old.CID && n.Service != at.service }); i >= 0 {
		borrower = names[i].String()
	}
	return old.CID, borrower, err
}

func allNames(view bond.View) (all []bond.Name, _ error) {
	services, err := view.Services()
	for _, s := range services {
		names, err := view.Names(s.Name)
		if err != nil {
			return nil, err
		}
		all = append(all, names...)
	}
	return all, err
}

// namesUnder returns the names at and below an address, or for "" all.
func namesUnder(view bond.View, typed string) ([]bond.Name, error) {
	if typed == "" {
		return allNames(view)
	}
	at, err := parseServicePath(typed)
	if err != nil {
		return nil, err
	}
	names, err := view.Names(at.service)
	return slices.DeleteFunc(names, func(n bond.Name) bool {
		return at.path() != "" && !strings.HasPrefix(n.Path+"/", at.path()+"/")
	}), err
}

// Names lists the names at and below an address, or for "" those of every service.
func (n *Node) Names(on, typed string) ([]client.Name, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	k, err := openCatalog(c)
	if err != nil {
		return nil, err
	}
	names, err := namesUnder(k[0].view, typed)
	described := make([]client.Name, len(names))
	for i, name := range names {
		all, err := k.find(cas.Name{CID: name.CID})
		if err != nil {
			return nil, err
		}
		d := client.Name{
			Address: addressOf(name).describe(), URI: cas.Name{CID: name.CID}.String(), CID: name.CID.String(),
			Dangling: true, Publisher: name.Publisher.String(), Time: name.Time.Std(),
		}
		if checked := all.checked(); len(checked) > 0 {
			file := describeObject(checked[0].Object, checked[0].Label, nil)
			d.URI, d.Size, d.Dir, d.Dangling = file.URI, file.Size, file.Dir, false
		}
		described[i] = d
	}
	return described, err
}
