package bond

import (
	"fmt"
	"strings"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestStaticBagsFollowTheirRoles(t *testing.T) {
	w := checkedWorld(t, 1)
	ada, bob := w.join("ada", RoleMember), w.join("bob", RoleMember)
	w.do(w.owner, Appoint{StorageLead, ada.account})
	for i, owner := range []actor{w.owner, ada, w.owner} {
		b := must(w.BagNamed(bob.account, string(BagKinds()[i])))
		equal(t, "bag", Bag{ID: b.ID, Kind: b.Kind, Owner: b.Owner}, Bag{ID: BagID(i + 1), Kind: BagKinds()[i], Owner: owner.account})
		w.refuse(owner, DeleteBag{b.ID, true}, fault.Refused, "stays for good")
		w.refuse(owner, UpdateBag{Bag: b.ID, Heir: bob.account}, fault.Refused, "cannot change hands")
		w.refuse(bob, commit(b.ID, file("data", 1)), fault.Refused, "not among its writers")
		w.do(owner, UpdateBag{Bag: b.ID, Allow: []Account{bob.account}})
		w.do(bob, commit(b.ID, file("data", 1)))
	}
	w.do(w.owner, Remove{Account: ada.account})
	equal(t, "owner after the lead has gone", w.bag(2).Owner, w.owner.account)
}

func TestBagNames(t *testing.T) {
	w := checkedWorld(t, 1)
	for _, name := range []string{"a", "2024-raw", "données", "研究", strings.Repeat("é", maxName)} {
		equal(t, "name", w.bag(w.createBag(w.owner, name, ProjectBag, 0)).Name, name)
	}
	for _, name := range []string{"", "12", "a b", "a/b", "a:b", "a\n", "a\u00a0", "\xff", strings.Repeat("a", maxName+1)} {
		w.refuse(w.owner, CreateBag{name, ProjectBag, 0}, fault.Invalid, "cannot name a bag")
	}
	w.refuse(w.owner, CreateBag{"Storage", ProjectBag, 0}, fault.Invalid, "channel's own bags")
	w.refuse(w.owner, CreateBag{"A", GroupBag, 0}, fault.Refused, "already")
	w.refuse(w.owner, CreateBag{"default", GroupBag, 0}, fault.Refused, "already")
	w.refuse(w.owner, CreateBag{"b", MemberBag, 0}, fault.Invalid, "project, group or service")
	w.refuse(w.owner, CreateBag{"b", ProjectBag, maxActive + 1}, fault.Invalid, "no number of replicas")
	w.refuse(w.owner, CreateBag{"b", ProjectBag, -2}, fault.Invalid, "no number of replicas")
}

func TestBagNamed(t *testing.T) {
	w := checkedWorld(t, 1)
	ada, bob, eve := w.join("ada", RoleMember), w.join("bob", RoleMember), w.join("eve", RoleMember)
	adas := w.createBag(ada, "Survey", GroupBag, 0)
	equal(t, "the only one", must(w.BagNamed(eve.account, "survey")).ID, adas)
	bobs := w.createBag(bob, "survey", ProjectBag, 0)
	equal(t, "one's own", must(w.BagNamed(bob.account, "SURVEY")).ID, bobs)
	_, err := w.BagNamed(eve.account, "survey")
	wantFault(t, err, fault.Invalid, "2 members")
	w.do(ada, UpdateBag{Bag: adas, Allow: []Account{eve.account}})
	equal(t, "the writable one", must(w.BagNamed(eve.account, "survey")).ID, adas)
	equal(t, "by number", must(w.BagNamed(eve.account, fmt.Sprint(bobs))).ID, bobs)
	equal(t, "no name", must(w.BagNamed(eve.account, "")).ID, w.of(eve).Bag)
	for _, name := range []string{"surve", "99"} {
		_, err = w.BagNamed(eve.account, name)
		wantFault(t, err, fault.NotFound, "no bag")
	}
	equal(t, "bags from the last on", all(w.Bags(bobs)), []Bag{w.bag(bobs)})
}

func TestReplicasAsTyped(t *testing.T) {
	for typed, want := range map[string]Replicas{"1": 1, "150": 150, "ALL": AllReplicas, "default": DefaultReplicas} {
		equal(t, typed, must(ParseReplicas(" "+typed+"\n")), want)
	}
	for _, typed := range []string{"", "0", "-1", "151", "2.5", "most"} {
		_, err := ParseReplicas(typed)
		wantFault(t, err, fault.Invalid, "1 to 150, all or default")
	}
}

func TestCreationPolicy(t *testing.T) {
	w := checkedWorld(t, 4)
	old := w.createBag(w.owner, "old", ProjectBag, DefaultReplicas)
	for kind, replicas := range map[BagKind]Replicas{ProjectBag: 2, MemberBag: 1, ChannelBag: AllReplicas} {
		w.do(w.owner, SetPolicy{kind, replicas})
	}
	holders := func(id BagID) int { return len(w.bag(id).Holders) }
	equal(t, "an older bag", holders(old), 3)
	equal(t, "by policy", holders(w.createBag(w.owner, "new", ProjectBag, DefaultReplicas)), 2)
	equal(t, "by choice", holders(w.createBag(w.owner, "chosen", ProjectBag, 4)), 4)
	equal(t, "another kind", holders(w.createBag(w.owner, "group", GroupBag, DefaultReplicas)), 3)
	ada := w.join("ada", RoleMember)
	equal(t, "a member's", holders(w.of(ada).Bag), 1)
	w.addProvider()
	equal(t, "the static bag", holders(1), 5)

	w.do(w.owner, SetPolicy{ProjectBag, DefaultReplicas})
	equal(t, "policies", must(w.Channel()).Policies, map[BagKind]Replicas{MemberBag: 1, ChannelBag: AllReplicas})
	w.refuse(ada, SetPolicy{ProjectBag, 1}, fault.Refused, "only the storage lead")
	w.refuse(w.owner, SetPolicy{"dao", 1}, fault.Invalid, "no kind of bag")
}

func TestGroupBag(t *testing.T) {
	w, o := checkedWorld(t, 2), file("data", 100)
	ada, bob := w.join("ada", RoleMember), w.join("bob", RoleMember)
	bag := w.createBag(ada, "team", GroupBag, 0)
	w.do(ada, UpdateBag{Bag: bag, Allow: []Account{bob.account, bob.account, ada.account}})
	equal(t, "writers", w.bag(bag).Writers, []Account{bob.account})
	n := w.put(bob, bag, o)
	w.wantFunds(bob, 1e14-txFee-objectDeposit-2*100, 0, 0)
	w.refuse(bob, UpdateBag{Bag: bag, Replicas: new(Replicas(1))}, fault.Refused, "only its owner")
	w.refuse(bob, DeleteBag{bag, true}, fault.Refused, "only its owner")

	w.do(w.owner, UpdateBag{Bag: bag, Replicas: new(Replicas(1))}) // as the storage lead
	w.refuse(w.owner, UpdateBag{Bag: bag, Allow: []Account{w.owner.account}}, fault.Refused, "only its owner")
	w.refuse(w.owner, UpdateBag{Bag: bag, Heir: w.owner.account}, fault.Refused, "only its owner")
	w.refuse(w.owner, Delete{bag, SelectAll()}, fault.Refused, "not among its writers")
	w.refuse(w.owner, DeleteBag{bag, true}, fault.Refused, "only its owner")

	w.do(ada, UpdateBag{Bag: bag, Deny: []Account{bob.account}})
	w.refuse(bob, Delete{bag, Select(n)}, fault.Refused, "not among its writers")
	w.do(ada, Delete{bag, Select(n)})
	w.wantFunds(bob, 1e14-txFee-100, 0, 0)

	w.refuse(ada, UpdateBag{Bag: w.of(ada).Bag, Allow: []Account{bob.account}}, fault.Refused, "has one writer")
	w.refuse(ada, UpdateBag{Bag: bag, Allow: []Account{{1}}}, fault.NotFound, "no member")
	w.refuse(ada, UpdateBag{Bag: 99}, fault.NotFound, "no bag 99")
	w.do(w.owner, Permit{ada.account, 0, ProvideFiles})
	w.refuse(ada, CreateBag{"more", GroupBag, 0}, fault.Refused, "provide-files")
}

func TestWritersAreLimited(t *testing.T) {
	w := newWorld(t, 1)
	bag, l := w.createBag(w.owner, "team", GroupBag, 0), open(w.store, w.block)
	var writers []Account
	for i := range maxWriters + 1 {
		writers = append(writers, Account{1, byte(i), byte(i >> 8)})
		l.save(Member{Account: writers[i], Node: w.owner.node, State: StateMember})
	}
	must(l.commit(w.store))
	w.refuse(w.owner, UpdateBag{Bag: bag, Allow: writers}, fault.Invalid, "at most 256")
	w.do(w.owner, UpdateBag{Bag: bag, Allow: writers[1:]})
	w.refuse(w.owner, UpdateBag{Bag: bag, Allow: writers[:1]}, fault.Invalid, "at most 256")
	w.do(w.owner, UpdateBag{Bag: bag, Allow: writers[:1], Deny: writers[1:2]})
}

func TestHandingABagOn(t *testing.T) {
	w := checkedWorld(t, 1)
	ada, bob := w.join("ada", RoleMember), w.join("bob", RoleMember)
	bag, clash := w.createBag(ada, "survey", ProjectBag, 0), w.createBag(bob, "Survey", ProjectBag, 0)
	w.put(ada, bag, file("data", 100))
	w.refuse(bob, TakeBag{bag}, fault.Refused, "not been offered")
	w.refuse(ada, UpdateBag{Bag: bag, Heir: Account{1}}, fault.NotFound, "no member")
	w.do(ada, UpdateBag{Bag: bag, Heir: bob.account})
	w.do(ada, UpdateBag{Bag: bag, Heir: ada.account})
	w.refuse(bob, TakeBag{bag}, fault.Refused, "not been offered")

	w.do(ada, UpdateBag{Bag: bag, Heir: bob.account})
	w.refuse(bob, TakeBag{bag}, fault.Refused, "already")
	w.do(bob, DeleteBag{Bag: clash})
	w.do(bob, TakeBag{bag})
	equal(t, "owner", w.bag(bag).Owner, bob.account)
	w.refuse(ada, Delete{bag, SelectAll()}, fault.Refused, "not among its writers")
	w.createBag(ada, "survey", ProjectBag, 0)

	w.refuse(bob, DeleteBag{Bag: bag}, fault.Refused, "has 1 objects")
	w.do(bob, DeleteBag{bag, true})
	w.wantFunds(ada, 1e14-3*txFee-100-bagDeposit, 0, 0) // the deposit is that of her second bag
	w.wantFunds(bob, 1e14-txFee, 0, 0)
	w.refuse(bob, DeleteBag{bag, true}, fault.NotFound, "no bag")
}
