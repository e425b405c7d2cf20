package node

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// keyword reads a word of a fixed set, as it was typed.
func keyword(typed string) string { return strings.ToLower(text.Unwrap(typed)) }

// bagNamed takes a bag's name or number, or "" for the account's first.
func (n *Node) bagNamed(view bond.View, typed string) (bond.Bag, error) {
	name := text.Unwrap(typed)
	if name == "" && typed != "" {
		return bond.Bag{}, fault.Invalid.Errorf("%.80q names no bag\nsee `surety bag ls`", typed)
	}
	return view.BagNamed(n.account, name)
}

func (n *Node) findBag(on, typed string) (*channel, bond.Bag, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, bond.Bag{}, err
	}
	bag, err := n.bagNamed(c.ledger.View(), typed)
	return c, bag, err
}

// writableBag is findBag for a bag that objects are to go into or out of.
func (n *Node) writableBag(c *channel, typed string) (bond.Bag, error) {
	bag, err := n.bagNamed(c.ledger.View(), typed)
	switch {
	case err != nil:
	case bag.Deleting:
		err = fault.NotFound.Errorf("bag %s is being deleted", bagLabel(bag))
	case !bag.Writable(n.account):
		err = fault.Refused.Errorf("bag %s belongs to account %.12s, and this account is not among its writers", bagLabel(bag), bag.Owner)
	}
	return bag, err
}

// accountText is "" for no account.
func accountText(a bond.Account) string {
	if a == (bond.Account{}) {
		return ""
	}
	return a.String()
}

func describeBag(b bond.Bag) client.Bag {
	d := client.Bag{
		ID: uint64(b.ID), Name: b.Name, Kind: string(b.Kind), Owner: b.Owner.String(), Writers: []string{}, OfferedTo: accountText(b.Heir),
		Replicas: b.Replicas.String(), Copies: b.Copies, Holders: withNodes([]string{}, b.Holders...), Buckets: numbered(b.Buckets),
		Assigned: b.Assigned, Size: b.Used.Bytes, Objects: b.Used.Objects, Busy: b.Chore != 0, Distribution: numbered(b.Distribution),
	}
	for _, writer := range b.Writers {
		d.Writers = append(d.Writers, writer.String())
	}
	return d
}

// Bag describes a bag.
func (n *Node) Bag(on, name string) (client.Bag, error) {
	c, bag, err := n.findBag(on, name)
	if err != nil {
		return client.Bag{}, err
	}
	view, d := c.ledger.View(), describeBag(bag)
	outlets, err := view.Outlets(bag.ID)
	for _, o := range outlets {
		d.URLs = append(d.URLs, o.URL)
	}
	if err == nil && bag.Kind == bond.ServiceBag && !bag.Deleting {
		var names []bond.Name
		names, err = view.Names(bag.Name)
		d.Names = int64(len(names))
	}
	return d, err
}

// Bags lists the bags that f picks.
func (n *Node) Bags(ctx context.Context, on string, f client.BagFilter) ([]client.Bag, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	view, bucket := c.ledger.View(), bond.BucketID(f.Bucket)
	picked := func(b bond.Bag) bool { return f.All || b.Writable(n.account) || b.Heir == n.account }
	if bucket != 0 {
		if _, err := view.Bucket(bucket); err != nil {
			return nil, err
		}
		picked = func(b bond.Bag) bool { return slices.Contains(b.Buckets, bucket) }
	}
	bags := []client.Bag{}
	for b, err := range view.Bags(0) {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		if picked(b) {
			bags = append(bags, describeBag(b))
		}
	}
	return bags, nil
}

// CreateBag makes a bag that the account owns.
func (n *Node) CreateBag(ctx context.Context, on string, o client.BagOptions, observe Observer) (client.Bag, error) {
	create := bond.CreateBag{Name: text.Unwrap(o.Name), Kind: cmp.Or(bond.BagKind(keyword(o.Kind)), bond.ProjectBag)}
	if create.Kind == bond.ServiceBag {
		create.Name = strings.ToLower(create.Name)
	}
	var err error
	if o.Replicas != "" {
		if create.Replicas, err = bond.ParseReplicas(o.Replicas); err != nil {
			return client.Bag{}, err
		}
	}
	c, err := n.member(on)
	if err != nil {
		return client.Bag{}, err
	}
	if err := c.ledger.Submit(ctx, n.keys.Account, create); err != nil {
		return client.Bag{}, err
	}
	view := c.ledger.View()
	bag, err := view.BagNamed(n.account, create.Name)
	if err != nil {
		return client.Bag{}, err
	}
	return describeBag(bag), warnIfShort(view, bag, observe)
}

// warnIfShort tells why a bag has fewer holders than were asked for. That a
// small channel has fewer providers than the default is no news.
func warnIfShort(view bond.View, bag bond.Bag, observe Observer) error {
	active, err := view.Active()
	switch held := len(bag.Holders); {
	case err != nil, held >= bag.Copies:
	case held < len(active):
		observe.notice("warning: bag %s is to have %d copies, and the buckets of only %d providers take it; see `surety bucket ls`", bagLabel(bag), bag.Copies, held)
	case bag.Replicas != bond.DefaultReplicas:
		observe.notice("warning: bag %s is to have %d copies, and the channel has only %d providers; it gets more as they join", bagLabel(bag), bag.Copies, held)
	}
	return err
}

// UpdateBag changes a bag's replicas, writers or heir.
func (n *Node) UpdateBag(ctx context.Context, on, name string, change client.BagChange, observe Observer) (client.Bag, error) {
	c, bag, err := n.findBag(on, name)
	if err != nil {
		return client.Bag{}, err
	}
	update := bond.UpdateBag{Bag: bag.ID}
	if change.Replicas != "" {
		update.Replicas = new(bond.Replicas)
		*update.Replicas, err = bond.ParseReplicas(change.Replicas)
	}
	if err == nil {
		update.Allow, err = c.findMembers(change.Allow)
	}
	if err == nil {
		update.Deny, err = c.findMembers(change.Deny)
	}
	if err == nil && change.Offer != "" {
		update.Heir, err = c.findMember(change.Offer)
	}
	if err != nil {
		return client.Bag{}, err
	}
	if slices.Contains(update.Deny, bag.Owner) {
		return client.Bag{}, fault.Refused.Errorf("its owner can always write to bag %s\nhand it on with `surety bag offer`", bagLabel(bag))
	}
	if bag, err = n.changeBag(ctx, c, bag.ID, update); err == nil && update.Replicas != nil {
		err = warnIfShort(c.ledger.View(), bag, observe)
	}
	return describeBag(bag), err
}

// changeBag submits an action about a bag, and returns that bag afterwards.
func (n *Node) changeBag(ctx context.Context, c *channel, id bond.BagID, action bond.Action) (bond.Bag, error) {
	if err := c.ledger.Submit(ctx, n.keys.Account, action); err != nil {
		return bond.Bag{}, err
	}
	return c.ledger.View().Bag(id)
}

// TakeBag makes the account the owner of a bag that it was offered.
func (n *Node) TakeBag(ctx context.Context, on, name string) (client.Bag, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Bag{}, err
	}
	bag, err := n.offeredBag(c.ledger.View(), name)
	if err == nil {
		bag, err = n.changeBag(ctx, c, bag.ID, bond.TakeBag{Bag: bag.ID})
	}
	return describeBag(bag), err
}

// offeredBag is bagNamed, but of several bags with the name it gives the one on offer to the account.
func (n *Node) offeredBag(view bond.View, name string) (bond.Bag, error) {
	offered, err := bagsWhere(view, func(b bond.Bag) bool { return b.Heir == n.account && strings.EqualFold(b.Name, text.Unwrap(name)) })
	if err != nil {
		return bond.Bag{}, err
	}
	if len(offered) == 1 {
		return offered[0], nil
	}
	return n.bagNamed(view, name)
}

// AssignBag puts a bag on these buckets, or with none, leaves that to the ledger.
func (n *Node) AssignBag(ctx context.Context, on, name string, buckets []uint64) (client.Bag, error) {
	c, bag, err := n.findBag(on, name)
	if err != nil {
		return client.Bag{}, err
	}
	assign := bond.Assign{Bag: bag.ID}
	for _, id := range buckets {
		assign.Buckets = append(assign.Buckets, bond.BucketID(id))
	}
	bag, err = n.changeBag(ctx, c, bag.ID, assign)
	return describeBag(bag), err
}

// Policies returns the replicas that a new bag of each kind gets.
func (n *Node) Policies(on string) (map[string]string, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	state, err := c.ledger.View().Channel()
	policies := map[string]string{}
	for _, kind := range bond.BagKinds() {
		policies[string(kind)] = state.Policies[kind].String()
	}
	return policies, err
}

// SetPolicy changes the policy of one kind of bag.
func (n *Node) SetPolicy(ctx context.Context, on, kind, typed string) (map[string]string, error) {
	replicas, err := bond.ParseReplicas(typed)
	if err == nil {
		err = n.submit(ctx, on, bond.SetPolicy{Kind: bond.BagKind(keyword(kind)), Replicas: replicas})
	}
	if err != nil {
		return nil, err
	}
	return n.Policies(on)
}

// submit makes an action of the account's final on the channel that the user means.
func (n *Node) submit(ctx context.Context, on string, action bond.Action) error {
	c, err := n.member(on)
	if err != nil {
		return err
	}
	return c.ledger.Submit(ctx, n.keys.Account, action)
}
