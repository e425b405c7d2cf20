package bond

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// commitments returns what each bag should use: its objects, and what chores have reserved in it.
func (a *audit) commitments() map[BagID]Usage {
	used, byBag, keepers := map[BagID]Usage{}, map[BagID][]Commitment{}, map[peer.ID]bool{}
	for _, r := range list[commitmentRecord](a.state, keyCommitments) {
		c := a.withoutVoid(r)
		a.fees(c)
		a.declined(c)
		size := max(c.Object.Size, c.Object.DAGSize)
		used[c.Bag], byBag[c.Bag] = used[c.Bag].plus(Usage{size, 1}), append(byBag[c.Bag], c)
		byCID := keyByCID.cid(c.Object.CID).bag(c.Bag)
		a.require(a.derived[byCID] == nil, "one CID twice in a bag", c.Serial)
		for _, k := range append(c.aliasKeys(), byCID) {
			derive(a, k, c.Serial)
		}
		derive(a, keyContents.bag(c.Bag).serial(c.Serial), content{c.Serial, size})
		for _, node := range c.keepers() {
			kept := a.keptBy(node).serial(c.Serial)
			a.require(a.derived[kept] == nil, "one node twice on a record", c.Serial)
			derive(a, kept, c.Serial)
			keepers[node] = true
		}
		a.require(c.Pending() == (c.Uploader != "" || c.Transfer.Token != TokenHash{}), "upload key and expiry disagree", c.Serial)
		if c.Pending() {
			a.require(len(r.Copies) == 0, "pending, with copies", c.Serial)
			derive(a, c.timer().key(), c.timer())
		}
	}
	for node := range keepers {
		m, ok := a.byNode(node)
		a.require(ok && m.State != StateBurned, "kept by a node that is gone", node)
	}
	for _, work := range list[chore](a.state, keyChores) {
		if work.Purge != nil {
			continue
		}
		selection := need[Selection](a.state, keySelections.number(work.ID))
		derive(a, keySelections.number(work.ID), selection)
		a.require(a.bag(work.From).Chore == work.ID && (work.To == 0 || a.bag(work.To).Chore == work.ID), "chore unknown to its bags", work)
		var left Usage
		runs, _ := selection.runs()
		for _, c := range byBag[work.From] {
			if runs.has(c.Serial) && c.Serial <= work.Last {
				a.require(c.Serial >= work.Next, "passed over by a chore", c.Serial)
				left = left.plus(c.usage())
			}
		}
		if work.To != 0 {
			a.require(work.Reserved.Bytes >= left.Bytes && work.Reserved.Objects >= left.Objects, "too little reserved", work)
			used[work.To] = used[work.To].plus(work.Reserved)
		}
	}
	return used
}

func (a *audit) bags(used map[BagID]Usage) {
	buckets, sums := list[Bucket](a.state, keyBuckets), map[BucketID]Bucket{}
	placing, err := NewView(a.r).Placing()
	wantFault(a.t, err, fault.None, "")
	staying := map[Account]Member{}
	for _, s := range a.active {
		if m := a.member(s.Account); m.Leaving == Staying {
			staying[s.Account] = m
		}
	}
	for _, b := range list[Bag](a.state, keyBags) {
		a.require(b.Used == used[b.ID], "wrong usage", b)
		delete(used, b.ID)
		a.hold(b.Payer, ForDeposit, b.Deposit)
		if !b.Deleting {
			derive(a, b.nameKey(), b.ID)
		}
		work, queued := get[chore](a.state, keyChores.number(b.Chore))
		a.require(b.Chore == 0 && !b.Deleting || queued && (work.From == b.ID || work.To == b.ID), "waits for no chore", b)
		var operators []Account
		for _, id := range b.Buckets {
			derive(a, keyHeld.bucket(id).bag(b.ID), b.ID)
			sums[id] = Bucket{Used: sums[id].Used.plus(b.Used), Bags: sums[id].Bags + 1}
			operator := a.bucket(id).Operator
			a.require(operator == Account{} || !slices.Contains(operators, operator), "two buckets of one operator", b)
			operators = append(operators, operator)
		}
		if !placing {
			a.placed(b, operators, staying, buckets)
		}
	}
	a.require(len(used) == 0, "objects in a bag that is gone", used)
	for _, b := range buckets {
		a.require(b.Used == sums[b.ID].Used && b.Bags == sums[b.ID].Bags, "wrong usage", b)
		if b.Operator != (Account{}) {
			a.require(a.member(b.Operator).Role == RoleProvider && b.Invited == Account{}, "unfit operator", b)
		}
	}
}

// placed checks that a bag has as many holders as it can, and no more than it should.
func (a *audit) placed(b Bag, operators []Account, staying map[Account]Member, buckets []Bucket) {
	var stay []Account
	for _, operator := range operators {
		a.require(seated(a.active, operator), "operator is not active", b)
		if _, ok := staying[operator]; ok {
			stay = append(stay, operator)
		}
	}
	want := a.resolve(b).Copies
	if b.Replicas == AllReplicas {
		want = len(a.active)
	}
	a.require(len(stay) <= want, "too many holders", b)
	a.require(len(stay) == 0 || len(stay) == len(operators), "left with a provider that drains", b)
	for _, c := range buckets {
		m, ok := staying[c.Operator]
		could := ok && !m.Full && !c.Closed && c.admits(b.Used) == nil && !slices.Contains(stay, c.Operator)
		a.require(len(stay) == want || !could, "too few holders", b)
	}
}
