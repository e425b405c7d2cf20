package bond

import (
	"fmt"
	"strings"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

// addFamily makes a family with so many buckets.
func (w *world) addFamily(name string, buckets int) Family {
	w.t.Helper()
	w.do(w.owner, CreateFamily{Name: name})
	for range buckets {
		w.do(w.owner, CreateFamilyBucket{Family: must(w.FamilyNamed(name)).ID})
	}
	return must(w.FamilyNamed(name))
}

// distributor joins, operates these buckets, and is live.
func (w *world) distributor(name string, buckets ...FamilyBucketID) actor {
	w.t.Helper()
	a := w.join(name, RoleDistributor)
	for _, id := range buckets {
		w.do(w.owner, InviteDistributor{id, a.account})
		w.do(a, AcceptFamilyBucket{id})
	}
	w.do(a, SetOutlet{new("https://" + name), new(true)})
	return a
}

func TestNewBagsFollowTheirPolicy(t *testing.T) {
	w := checkedWorld(t, 1)
	east, west := w.addFamily("east", 3), w.addFamily("west", 2)
	old := w.createBag(w.owner, "old", ProjectBag, 0)
	w.do(w.owner, UpdateFamilyBucket{Bucket: 4, Closed: new(true)})
	w.do(w.owner, SetShares{ProjectBag, []Share{{east.ID, 2}, {west.ID, 2}}})
	for i, want := range [][]FamilyBucketID{{1, 2, 5}, {1, 3, 5}, {2, 3, 5}} {
		equal(t, "buckets", w.bag(w.createBag(w.owner, fmt.Sprint("new", i), ProjectBag, 0)).Distribution, want)
	}
	equal(t, "of another kind", w.bag(w.createBag(w.owner, "team", GroupBag, 0)).Distribution, nil)
	equal(t, "of an older bag", w.bag(old).Distribution, nil)

	w.do(w.owner, Distribute{Bucket: 3, Bags: []BagID{old, old}})
	w.do(w.owner, FollowShares{[]BagID{old, 99}})
	equal(t, "topped up", w.bag(old).Distribution, []FamilyBucketID{1, 3, 5})
	w.idle(w.owner, FollowShares{[]BagID{old}})
	w.do(w.owner, DeleteBag{Bag: old})
	equal(t, "bags left", all(w.DistributedBy(3)), []BagID{old + 2, old + 3})

	w.do(w.owner, SetShares{ChannelBag, []Share{{west.ID, 1}}})
	equal(t, "of a static bag", w.bag(1).Distribution, []FamilyBucketID{5})
}

func TestWhoIsAnOutlet(t *testing.T) {
	const bag = 1
	for _, c := range []struct {
		name                     string
		byLead                   bool
		action                   func(d actor) Action
		outlet, serves, operator bool
	}{
		{"serves one of two", false, func(actor) Action { return Serve{[]FamilyBucketID{1}} }, true, true, true},
		{"serves the paused one", false, func(actor) Action { return Serve{[]FamilyBucketID{2}} }, false, false, true},
		{"not live", false, func(actor) Action { return SetOutlet{Live: new(false)} }, false, true, true},
		{"on a new node", false, func(d actor) Action { return Recover{d.on("new").binding(testGenesis().ID())} }, false, true, true},
		{"withdrawn", false, func(actor) Action { return WithdrawBond{} }, false, false, false},
		{"closed", true, func(actor) Action { return UpdateFamilyBucket{Bucket: 1, Closed: new(true)} }, true, true, true},
		{"both distributing", true, func(actor) Action { return UpdateFamilyBucket{Bucket: 2, Paused: new(false)} }, true, true, true},
		{"unassigned", true, func(actor) Action { return Distribute{1, []BagID{bag}, true} }, false, false, true},
		{"off the bucket", true, func(d actor) Action { return RemoveOperator{Bucket: 1, Account: d.account} }, false, false, true},
		{"suspended", true, func(d actor) Action { return Suspend{d.account, "slow"} }, false, true, true},
		{"slashed", true, func(d actor) Action { return Slash{d.account, 1, "slow"} }, false, true, true},
		{"removed", true, func(d actor) Action { return Remove{Account: d.account} }, false, false, false},
		{"burned", true, func(d actor) Action { return reportOn(d) }, false, false, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := checkedWorld(t, 1)
			for _, id := range w.addFamily("east", 2).Buckets {
				w.do(w.owner, Distribute{Bucket: id, Bags: []BagID{bag}})
			}
			w.do(w.owner, UpdateFamilyBucket{Bucket: 2, Paused: new(true)})
			d, invited := w.distributor("edge", 1, 2), w.distributor("invited")
			w.do(w.owner, InviteDistributor{1, invited.account})
			w.do(map[bool]actor{true: w.owner, false: d}[c.byLead], c.action(d))

			equal(t, "outlets", must(w.Outlets(bag)), map[bool][]Outlet{true: {{d.account, d.node, "https://edge", 1}}}[c.outlet])
			for who, want := range map[Account][]bool{d.account: {c.serves, c.operator}, invited.account: {false, false}} {
				serves, operator, err := w.Distributes(who, bag)
				equal(t, "serves and operates", []bool{serves, must(operator, err)}, want)
			}
		})
	}
}

func TestWithdrawingEscapesNoSlash(t *testing.T) {
	w := checkedWorld(t, 1)
	lead, d := w.join("lead", RoleMember), w.distributor("edge")
	w.do(w.owner, Appoint{DistributionLead, lead.account})
	w.do(d, WithdrawBond{})
	w.wantState(d, RoleMember, StateMember)
	w.do(lead, Slash{d.account, 1e9, "served nothing"})
	w.wantFunds(d, 1e14-1e10, 0, 9e9)
}

func TestDeletedFamilyLeavesThePolicies(t *testing.T) {
	w := checkedWorld(t, 1)
	east, west := w.addFamily("east", 1), w.addFamily("west", 0)
	w.do(w.owner, SetShares{MemberBag, []Share{{east.ID, 1}, {west.ID, 1}}})
	w.do(w.owner, DeleteFamilyBucket{1})
	w.do(w.owner, DeleteFamily{east.ID})
	equal(t, "policy", must(w.Shares(MemberBag)), []Share{{west.ID, 1}})
}

func TestDistributionIsBounded(t *testing.T) {
	w := checkedWorld(t, 1)
	full, other := w.addFamily("full", maxFamilyBuckets), w.addFamily("other", 1)
	w.refuse(w.owner, CreateFamilyBucket{Family: full.ID}, fault.Refused, "limit")
	for _, id := range full.Buckets[:maxDistribution] {
		w.do(w.owner, Distribute{Bucket: id, Bags: []BagID{1}})
	}
	w.refuse(w.owner, Distribute{Bucket: other.Buckets[0], Bags: []BagID{1}}, fault.Refused, "limit")
	w.do(w.owner, SetShares{ChannelBag, []Share{{other.ID, 1}}})
	equal(t, "buckets of a bag", len(w.bag(1).Distribution), maxDistribution)
	for i := range maxOperators {
		w.distributor(fmt.Sprint("edge", i), 1)
	}
	w.refuse(w.owner, InviteDistributor{1, w.distributor("more").account}, fault.Refused, "limit")
	for i := 2; i < maxFamilies; i++ {
		w.addFamily(fmt.Sprint("family", i), 0)
	}
	w.refuse(w.owner, CreateFamily{Name: "more"}, fault.Refused, "limit")
}

func TestGatewayURLs(t *testing.T) {
	for _, url := range []string{"http://localhost", "https://cdn.example.org:8443/surety/v-1", "http://127.0.0.1:65535", "http://[::1]:80"} {
		wantFault(t, CheckURL(url), fault.None, "")
	}
	for _, url := range []string{
		"", "example.org", "ftp://a", "javascript:alert(1)", "https://", "https://a/", "https://a//b", "https://a/..", "https://a/%2e", "https://A",
		"https://a?b", "https://a#b", "https://user@a", "https://a\\b", "https://a\n", "https://a\r\nSet-Cookie: b", "https://a b", "https://ü.org",
		"https://a..b", "https://-a", "https://a:", "https://a:0", "https://a:65536", "https://[a]", "https://" + strings.Repeat("a.", maxURL/2) + "org",
	} {
		wantFault(t, CheckURL(url), fault.Invalid, "no URL")
	}
}

func TestDistributionRefusals(t *testing.T) {
	w := newWorld(t, 1)
	owner, member := w.owner, w.join("member", RoleMember)
	w.addFamily("east", 3)
	w.addFamily("west", 0)
	edge, other := w.distributor("edge", 1), w.join("other", RoleDistributor)
	w.do(owner, InviteDistributor{1, other.account})
	w.do(owner, Distribute{Bucket: 2, Bags: []BagID{1}})
	w.do(owner, UpdateFamilyBucket{Bucket: 3, Closed: new(true)})
	page, pending := file("page", 1), file("pending", 1)
	docs := w.createBag(owner, "docs", ServiceBag, 0)
	w.put(owner, docs, page)
	w.do(owner, commit(docs, pending))
	w.do(owner, UpdateBag{Bag: docs, Allow: []Account{other.account}})
	w.do(owner, Permit{Account: other.account, Revoke: ProvideFiles})
	long := strings.Repeat("a", maxMetadata+1)
	const invalid, refused, notFound, notLead = fault.Invalid, fault.Refused, fault.NotFound, "only the distribution lead"

	for _, c := range []struct {
		by     actor
		action Action
		kind   fault.Kind
		text   string
	}{
		{member, CreateBag{Name: "docs", Kind: ServiceBag}, refused, "belongs to account"},
		{member, CreateBag{Name: "Blog", Kind: ServiceBag}, invalid, "cannot name a service"},
		{member, CreateBag{Name: "default", Kind: ServiceBag}, refused, "has a bag named"},
		{member, Publish{Service: "docs", CID: page.CID}, refused, "belongs to account"},
		{other, Publish{Service: "docs", CID: page.CID}, refused, "provide-files"},
		{owner, Publish{Service: "blog", CID: page.CID}, notFound, "no service"},
		{owner, Publish{Service: "docs", Path: "../a", CID: page.CID}, invalid, "no path"},
		{owner, Publish{Service: "docs", CID: pending.CID}, refused, "no holder has accepted"},
		{owner, Publish{Service: "docs", CID: testCID("absent")}, notFound, "in no bag"},
		{owner, Unpublish{Service: "docs"}, notFound, "has nothing at"},

		{owner, Invite{[32]byte{1}, RoleDistributor, 1e10 - 1, w.block.Time.add(day), 0}, refused, "distributor-bond"},
		{edge, CreateFamily{Name: "north"}, refused, notLead},
		{owner, CreateFamily{Name: "EAST"}, refused, "already"},
		{owner, CreateFamily{Name: "a=b"}, invalid, "cannot name a family"},
		{owner, CreateFamily{"north", long}, invalid, "metadata"},
		{edge, UpdateFamily{Family: 1}, refused, notLead},
		{owner, UpdateFamily{Family: 1, Name: new("West")}, refused, "already"},
		{owner, UpdateFamily{Family: 1, Name: new("7")}, invalid, "cannot name a family"},
		{owner, UpdateFamily{Family: 1, Metadata: &long}, invalid, "metadata"},
		{edge, DeleteFamily{2}, refused, notLead},
		{owner, DeleteFamily{1}, refused, "has 3 buckets"},
		{edge, CreateFamilyBucket{Family: 1}, refused, notLead},
		{owner, CreateFamilyBucket{Family: 9}, notFound, "no family"},
		{edge, UpdateFamilyBucket{Bucket: 1}, refused, notLead},
		{edge, DeleteFamilyBucket{3}, refused, notLead},
		{owner, DeleteFamilyBucket{1}, refused, "2 operators"},
		{owner, DeleteFamilyBucket{2}, refused, "1 bags"},

		{edge, InviteDistributor{2, edge.account}, refused, notLead},
		{owner, InviteDistributor{2, member.account}, refused, "only a distributor"},
		{edge, AcceptFamilyBucket{2}, refused, "nor is invited"},
		{edge, AcceptFamilyBucket{9}, notFound, "no distribution bucket"},
		{other, RemoveOperator{Bucket: 1, Account: edge.account}, refused, notLead},
		{owner, RemoveOperator{1, edge.account, true}, refused, "has accepted"},
		{other, DescribeOperator{Bucket: 1, Account: edge.account}, refused, notLead},
		{edge, DescribeOperator{1, edge.account, long}, invalid, "metadata"},
		{member, Serve{}, refused, "not a distributor"},
		{edge, Serve{[]FamilyBucketID{1, 2}}, refused, "neither operates"},
		{other, Serve{[]FamilyBucketID{1}}, refused, "yet to accept"},
		{member, SetOutlet{URL: new("http://a")}, refused, "not a distributor"},
		{other, SetOutlet{Live: new(true)}, refused, "public URL"},

		{edge, SetShares{Kind: MemberBag}, refused, notLead},
		{owner, SetShares{Kind: "box"}, invalid, "no kind"},
		{owner, SetShares{MemberBag, []Share{{9, 1}}}, notFound, "no family"},
		{owner, SetShares{MemberBag, []Share{{1, 1}, {1, 1}}}, invalid, "each family once"},
		{owner, SetShares{MemberBag, []Share{{1, 0}}}, invalid, "at least 1"},
		{owner, SetShares{MemberBag, []Share{{1, maxShared}, {2, 1}}}, invalid, "at most 16"},
		{edge, FollowShares{[]BagID{1}}, refused, notLead},
		{owner, FollowShares{make([]BagID, MaxBags+1)}, invalid, "1 to 64"},
		{edge, Distribute{Bucket: 1, Bags: []BagID{1}}, refused, notLead},
		{owner, Distribute{Bucket: 1, Bags: []BagID{1, 99}}, notFound, "no bag 99"},
		{owner, Distribute{Bucket: 3, Bags: []BagID{1}}, refused, "no new bags"},
	} {
		t.Run(c.text, func(t *testing.T) {
			w.t = t
			w.refuse(c.by, c.action, c.kind, c.text)
		})
	}
}
