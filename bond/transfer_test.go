package bond

import (
	"math"
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestSettlement(t *testing.T) {
	for name, c := range map[string]struct {
		bytes           uint64
		rate, cap, left Credit
		want            int64 // beside the 200 paid in advance
	}{
		"a refund":            {100, 1, 0, 1000, -100},
		"a charge":            {100, 3, 0, 1000, 100},
		"the default cap":     {math.MaxUint64, maxCredit, 0, 1000, 200},
		"the uploader's cap":  {1e6, 1, 250, 1000, 50},
		"all that it has":     {1e6, 1, math.MaxUint64, 30, 30},
		"nothing was sent":    {0, 1, 0, 1000, -200},
		"a liaison's 0 price": {100, 0, 0, 1000, -200},
	} {
		t.Run(name, func(t *testing.T) {
			w, o := checkedWorld(t, 2), file("data", 100)
			ada, p := w.join("ada", RoleMember), w.providers
			w.do(ada, Commit{Items: []Item{{Object: o}}, Cap: c.cap})
			w.do(ada, PostBond{w.of(ada).Credit - c.left})
			w.do(p[1], SetUploadRate{&c.rate})
			equal(t, "cost", w.cost(ada, func() { w.do(p[1], settlement(p[1], 1, o, c.bytes)) }), c.want)
			w.wantFunds(p[1], 99e12, 1e12, 0)
			w.idle(p[1], settlement(p[1], 1, o, c.bytes))
			equal(t, "cost of a second receipt", w.cost(ada, func() { w.do(p[0], settlement(p[0], 1, o, 1e6)) }), 0)
		})
	}
}

func TestUnsettledUploadIsFree(t *testing.T) {
	w, o := checkedWorld(t, 2), file("data", 100)
	ada, p := w.join("ada", RoleMember), w.providers
	w.do(ada, ada.uploadOf(o, 1, w.block.Time.add(time.Hour)))
	equal(t, "cost at first", w.cost(ada, func() { w.do(p[0], acceptance(p[0], 1, o)) }), 0)
	w.wantNoGrant(ada.token(1))
	checkInvariants(t, w.store)
	equal(t, "cost after upload-expiry", w.cost(ada, func() { w.pass(day) }), -200)
	w.wantCopies(1, p[0])
	equal(t, "cost of a late receipt", w.cost(ada, func() { w.do(p[1], settlement(p[1], 1, o, 100)) }), 0)
}

func TestPulledUploadIsRewardedFromItsSurcharge(t *testing.T) {
	for reward, want := range map[uint64]int64{0: 0, 2: 200, 1e18: 300} {
		w, o := checkedWorld(t, 1), file("data", 100)
		ada := w.bonded("ada", 1e6)
		w.setPrice("surcharge", 3)
		w.setPrice("reward", reward)
		equal(t, "fee", w.cost(ada, func() { w.do(ada, commit(0, o)) }), txFee+objectDeposit+100+300)
		equal(t, "reward", -w.cost(ada, func() { w.do(w.owner, settlement(w.owner, 1, o, 1e6)) }), want)
		w.do(w.owner, commit(0, o))
		equal(t, "reward from oneself", w.cost(w.owner, func() { w.do(w.owner, settlement(w.owner, 2, o, 100)) }), 0)
	}
}

func TestOnlyItsOwnBondFreesAPayer(t *testing.T) {
	w := checkedWorld(t, 1)
	ada, bob := w.join("ada", RoleMember), w.bonded("bob", 1e6)
	w.do(ada, commit(0, file("data", 100)))
	reset := ResetUpload{[]Serial{1, 1}, bob.node}
	equal(t, "cost of naming him", w.cost(ada, func() { w.do(ada, reset) }), 0)
	equal(t, "cost once he takes it on", w.cost(ada, func() { w.do(bob, reset) }), -200)
	equal(t, "cost of renewing that", w.cost(ada, func() { w.do(ada, reset) }), 0)
	w.do(bob, WithdrawBond{})
	equal(t, "cost with no bond", w.cost(bob, func() { w.do(bob, reset) }), 200)
}

func TestReject(t *testing.T) {
	w, o := checkedWorld(t, 2), file("data", 100)
	ada, bob, holder, other := w.join("ada", RoleMember), w.join("bob", RoleMember), w.owner, w.providers[1]
	bag := w.createBag(ada, "team", GroupBag, 1)
	w.do(ada, UpdateBag{Bag: bag, Allow: []Account{bob.account}})
	w.do(w.owner, Assign{bag, []BucketID{1}})
	upload := ada.uploadOf(o, 1, w.block.Time.add(time.Hour))
	upload.Bag = bag
	w.do(ada, upload)
	w.refuse(other, Reject{Serial: 1}, fault.Refused, "only a holder")
	w.refuse(holder, Reject{1, new(ada.token(2))}, fault.Refused, "present token")
	spent := must(w.Spent())
	equal(t, "refund", w.cost(ada, func() { w.do(other, Reject{1, new(ada.token(1))}) }), 0)
	equal(t, "burned", must(w.Spent())-spent, objectDeposit+100+200)
	equal(t, "occasion", w.lastEntry(ada).Occasion, OnMismatch)
	equal(t, "removals", len(w.removals(other)), 1)
	w.wantNoGrant(ada.token(1))
	w.idle(holder, Reject{Serial: 1})

	w.do(ada, commit(bag, o))
	w.do(bob, ResetUpload{[]Serial{2}, bob.node})
	equal(t, "her refund for his bytes", -w.cost(ada, func() { w.do(holder, Reject{Serial: 2}) }), objectDeposit+100)
	w.wantFunds(bob, 1e14-200, 0, 0)

	w.idle(holder, Reject{Serial: w.put(ada, bag, o)})
}

func TestCapHoldsWhenTheAdvanceIsNothing(t *testing.T) {
	w, o := checkedWorld(t, 2), file("data", 100)
	ada, p := w.join("ada", RoleMember), w.providers
	w.do(p[0], SetUploadRate{new(Credit(0))})
	w.do(p[1], SetUploadRate{new(Credit(50))})
	w.do(ada, Commit{Items: []Item{{Object: o}}, Cap: 700})
	equal(t, "cost", w.cost(ada, func() { w.do(p[1], settlement(p[1], 1, o, 100)) }), 700)
}

func TestTokenIsPricedAtAHolderWithAGateway(t *testing.T) {
	w := checkedWorld(t, 2)
	ada, p := w.join("ada", RoleMember), w.providers
	w.do(p[1], SetUploadRate{new(Credit(50))})
	upload := ada.uploadOf(file("data", 100), 1, w.block.Time.add(time.Hour))
	equal(t, "with no gateway", must(w.Quote(ada.account, upload, w.block)).Rate, 1)
	w.do(p[1], Announce{URL: "https://example.org"})
	equal(t, "with one", must(w.Quote(ada.account, upload, w.block)).Rate, 50)
	equal(t, "from a node", must(w.Quote(ada.account, commit(0, file("data", 100)), w.block)).Rate, 1)
}
