package bond

import "slices"

func (a *audit) names() {
	for _, b := range list[Bag](a.state, keyBags) {
		if b.Kind != ServiceBag || b.Deleting {
			continue
		}
		a.require(a.derived[keyServices.text(b.Name)] == nil, "two services of one name", b)
		derive(a, keyServices.text(b.Name), b.ID)
		for _, n := range list[Name](a.state, keyNames.bag(b.ID)) {
			a.require(n.Service == b.Name && checkName(n.Service, n.Path) == nil, "unfit name", n)
			derive(a, keyNames.bag(b.ID).text(n.Path), n)
		}
	}
}

func (a *audit) distribution() {
	bags, families := map[FamilyBucketID]int64{}, map[FamilyID][]FamilyBucketID{}
	for _, b := range list[Bag](a.state, keyBags) {
		for i, id := range b.Distribution {
			a.require(i == 0 || b.Distribution[i-1] < id, "distribution out of order", b)
			derive(a, keyDistributed.familyBucket(id).bag(b.ID), b.ID)
			bags[a.familyBucket(id).ID]++
		}
	}
	for _, b := range list[FamilyBucket](a.state, keyFamilyBuckets) {
		a.require(b.Bags == bags[b.ID], "wrong count of bags", b)
		family := a.family(b.Family).ID
		families[family] = append(families[family], b.ID)
		for _, account := range b.Operators {
			k := operatorKey(account, b.ID)
			o := need[Operator](a.state, k)
			a.require(a.derived[k] == nil && a.member(account).Role == RoleDistributor && (!o.Invited || !o.Serving), "unfit operator", o)
			derive(a, k, o)
		}
	}
	for _, f := range list[Family](a.state, keyFamilies) {
		a.require(slices.Equal(f.Buckets, families[f.ID]), "wrong list of buckets", f)
	}
	for _, kind := range BagKinds() {
		for _, s := range a.shares(kind) {
			_, err := a.findFamily(s.Family)
			a.require(err == nil, "policy with a family that is gone", kind)
		}
	}
	for _, m := range list[Member](a.state, keyMembers) {
		a.require(m.Role != RoleMember || m.URL == "", "URL of a plain member", m)
		a.require(!m.Live || m.URL != "", "live without a URL", m)
		a.require(m.Role != RoleDistributor || m.State == StateMember && (m.Bond > 0 || a.slashed[m.Account]), "distributor without a bond", m)
	}
}
