package bond

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestRemovalRefundsTheOldPrice(t *testing.T) {
	w := checkedWorld(t, 1)
	ada := w.join("ada", RoleMember)
	bag := w.createBag(ada, "survey", ProjectBag, 0)
	n := w.put(ada, bag, file("data", 500))
	for _, name := range []Price{"disk", "object-deposit", "bag-deposit"} {
		w.setPrice(name, 7)
	}
	w.do(ada, Delete{bag, Select(n)})
	equal(t, "refund", w.lastEntry(ada).Lines, []Line{{ForDeposit, 0, objectDeposit}, {ForDisk, 0, 500}})
	equal(t, "the bag's refund", w.cost(ada, func() { w.do(ada, DeleteBag{Bag: bag}) }), -bagDeposit)
	equal(t, "spent", must(w.Spent()), 2*txFee+500)
}

func TestReplacingANameCostsTheDifference(t *testing.T) {
	w := checkedWorld(t, 1)
	site := w.createBag(w.owner, "site", ServiceBag, 0)
	publish := func(name string, size int64) {
		w.put(w.owner, site, file(name, size))
		w.do(w.owner, Publish{Service: "site", CID: testCID(name)})
	}
	publish("old", 500)
	const surcharge = 520
	equal(t, "cost", w.cost(w.owner, func() { publish("new", 520) }), txFee+surcharge+520-500)
}

func TestQuoteIsWhatCommitCharges(t *testing.T) {
	w := checkedWorld(t, 2)
	ada := w.join("ada", RoleMember)
	w.put(ada, w.of(ada).Bag, file("stored", 1))
	w.do(ada, commit(0, file("pending", 100)))
	w.do(w.providers[0], SetUploadRate{new(Credit(5))})
	w.do(w.providers[1], SetUploadRate{new(Credit(3))})
	w.setPrice("disk", 2)

	a, balance, journal := commit(0, file("stored", 1), file("pending", 100), file("new", 10)), w.of(ada).Credit, w.store.journal
	q := must(w.Quote(ada.account, a, w.block))
	equal(t, "writes", w.store.journal, journal)
	equal(t, "quote", q, Quote{
		Fee:     Fee{Transaction: txFee, Deposit: 2 * objectDeposit, Disk: 220, Bandwidth: 660, Surcharge: 10},
		Refund:  Fee{Deposit: objectDeposit, Disk: 100, Bandwidth: 200},
		Objects: 2, Bytes: 110, Rate: 3, Cap: 1320, Balance: balance,
	})
	w.do(ada, a)
	w.wantFunds(ada, balance+q.Refund.Total()-q.Fee.Total(), 0, 0)
	equal(t, "lines", w.lastEntry(ada).Lines, lines(q.Fee, q.Refund))
	equal(t, "shares of the cap", []Credit{must(w.BySerial(2)).Transfer.Cap, must(w.BySerial(3)).Transfer.Cap}, []Credit{1200, 120})

	w.setPrice("disk", 1e18)
	equal(t, "a fee past all credit", must(w.Quote(ada.account, commit(0, file("dear", 100)), w.block)).Fee.Total(), math.MaxUint64)
	_, err := w.Quote(Account{1}, a, w.block)
	wantFault(t, err, fault.NotFound, "no member")
}

func TestAnotherWriterTakesOverAnUpload(t *testing.T) {
	w, objects := checkedWorld(t, 1), files("f", 3)
	ada, bob := w.join("ada", RoleMember), w.join("bob", RoleMember)
	w.do(w.owner, UpdateBag{Bag: 1, Allow: []Account{ada.account, bob.account}})
	w.do(ada, commit(1, objects...))
	w.do(bob, commit(1, objects...))
	w.wantFunds(ada, 1e14-txFee-30, 0, 0)
	w.wantFunds(bob, 1e14-txFee-3*objectDeposit-30-60, 0, 0)
	equal(t, "her credit, fee and refund", w.of(ada).Entries, 3)
}

func TestStatement(t *testing.T) {
	w, o := checkedWorld(t, 1), file("data", 10)
	ada := w.join("ada", RoleMember)
	w.do(ada, Commit{Items: []Item{{o, "a" + strings.Repeat("é", 100)}}})
	equal(t, "entry", w.lastEntry(ada), Entry{
		Number: 2, Time: w.block.Time, Height: w.block.Height, Occasion: OnCommitment, Balance: 1e14 - 2040,
		Lines:   lines(Fee{txFee, objectDeposit, 10, 20, 10}, Fee{}),
		Objects: 1, Bytes: 10, CID: o.CID, Label: "a" + strings.Repeat("é", 63),
	})
	w.do(ada, commit(0, files("f", 4)...))
	w.advance(time.Second)
	w.do(ada, Delete{Objects: SelectAll()})
	equal(t, "one entry for a block's removals", w.lastEntry(ada), Entry{
		Number: 4, Time: w.block.Time, Height: w.block.Height, Occasion: OnRemoval, Balance: 1e14 - 2*txFee - 50,
		Lines:   []Line{{ForDeposit, 0, 5 * objectDeposit}, {ForDisk, 0, 50}, {ForBandwidth, 0, 100}},
		Objects: 5, Bytes: 50,
	})
}

func TestStatementKeepsTheLatest(t *testing.T) {
	w := newWorld(t, 1)
	l, m := open(w.store, w.block), w.of(w.owner)
	m.Entries = keptEntries
	l.book(&m, entry(OnBond, Line{For: ForBond, Paid: 1}))
	must(l.commit(w.store))
	kept := all(w.Statement(m.Account, 0))
	equal(t, "numbers", []uint64{kept[0].Number, kept[1].Number}, []uint64{2, keptEntries + 1})
}
