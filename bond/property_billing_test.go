package bond

import (
	"fmt"
	"math"
	"slices"
	"time"
)

func (h *history) billingMoves() []func() {
	return []func(){
		h.reprice, h.reprice, h.upload, h.upload, h.upload, h.pull, h.takeOver, h.download, h.download, h.resubmit, h.blacklist, h.decline,
	}
}

// billingPaths are what the histories must reach.
func billingPaths() []string {
	return []string{
		"poor", "taken over", "rewarded", "rejected", "refunded an old price", "settled to the cap", "settled to the balance",
		"billed to the cap", "billed to the balance", "resubmitted", "priced out", "stood in", "withheld",
	}
}

func (h *history) provider() actor {
	return h.pick(func(m Member) bool { return m.State == StateActive })
}

func (h *history) member() actor {
	return h.pick(func(m Member) bool { return m.State != StateRemoved })
}

func (h *history) vote(name Price, value uint64, voters []actor) {
	for _, p := range voters {
		if h.of(p).State == StateActive && h.prices().Of(name) != value {
			h.try(p, Vote{name, value})
		}
	}
}

// reprice takes the highest price back after an upload, or little else could happen.
func (h *history) reprice() {
	name := oneOf(h, append(AllPrices(), "disk", "disk")...)
	if oneOf(h, false, true) {
		h.vote(name, 1e18, h.actors)
		h.upload()
		h.tally["priced out"]++
	}
	h.vote(name, oneOf[uint64](h, 0, 2, 3), h.actors)
	h.vote(oneOf(h, AllPrices()...), 2, h.most())
	h.try(h.provider(), SetUploadRate{oneOf(h, nil, new(Credit(0)), new(Credit(2)))})
}

// impoverish leaves an account with little while do runs.
func (h *history) impoverish(a actor, do func()) {
	excess := h.of(a).Credit - min(h.of(a).Credit, 7)
	if excess == 0 || !oneOf(h, false, true) || !h.try(a, PostBond{excess}) {
		do()
		return
	}
	do()
	h.try(h.owner, Issue{a.account, 1e14})
}

// upload commits with a token, and lets a provider do its worst.
func (h *history) upload() {
	by, n := h.member(), h.serial
	o := file(fmt.Sprint("upload", n), oneOf[int64](h, 1, 10, 10, 1<<50))
	a := by.uploadOf(o, n, h.block.Time.add(time.Hour))
	a.Bag = h.of(by).Bag
	if a.Cap = oneOf[Credit](h, 0, 0, 100, math.MaxUint64); h.try(by, a) {
		h.impoverish(by, func() { h.conclude(must(h.Commitment(h.of(by).Bag, o.CID)), new(by.token(n))) })
	}
}

// conclude has a provider settle an upload, accept it without that, reject it, or leave it.
func (h *history) conclude(c Commitment, token *Token) {
	p := h.provider()
	switch oneOf(h, "settle", "settle", "settle", "accept", "reject", "leave") {
	case "settle":
		if h.try(p, settlement(p, c.Serial, c.Object, oneOf(h, 0, c.bytes(), math.MaxUint64, math.MaxUint64))) {
			h.noteSettled(c.Serial)
		}
	case "accept":
		h.try(p, acceptance(p, c.Serial, c.Object))
	case "reject":
		h.try(p, Reject{c.Serial, token})
	}
}

// noteSettled keeps the last transaction, unless it left this upload open.
func (h *history) noteSettled(upload Serial) {
	if !h.objects[upload].Transfer.Open() {
		h.books.settled = append(h.books.settled, h.steps[len(h.steps)-1].tx)
	}
}

func (h *history) pull() {
	h.vote("reward", oneOf[uint64](h, 1, 1e18), h.actors)
	by, o := h.pick(func(m Member) bool { return m.Bond > 0 }), file(fmt.Sprint("pulled", h.serial), 10)
	if h.try(by, commit(h.of(by).Bag, o)) {
		h.conclude(must(h.Commitment(h.of(by).Bag, o.CID)), nil)
	}
}

// takeOver has one writer renew another's upload, at a new price.
func (h *history) takeOver() {
	const bag = 1
	first, second, o := h.member(), h.member(), file(fmt.Sprint("shared", h.serial), 10)
	h.try(h.owner, UpdateBag{Bag: bag, Allow: []Account{first.account, second.account}})
	a := first.uploadOf(o, h.serial, h.block.Time.add(time.Hour))
	if a.Bag = bag; !h.try(first, a) {
		return
	}
	h.vote("disk", oneOf[uint64](h, 1, 2), h.actors)
	n := must(h.Commitment(bag, o.CID)).Serial
	h.try(second, oneOf[Action](h, commit(bag, o), ResetUpload{[]Serial{n, n}, h.member().node}))
	if h.conclude(h.objects[n], nil); h.objects[n].Serial != 0 && oneOf(h, false, true) {
		h.try(first, Delete{bag, Select(n)})
	}
}

// download has a provider bill a reader a few times, for any amounts and days.
func (h *history) download() {
	reader, p := h.member(), h.provider()
	h.try(reader, oneOf[Action](h, SetCap{oneOf(h, 0, 500, maxCredit)}, SetCap{500}, SetToken{}, SetToken{terms(reader.token(h.serial), h.block.Time.add(day))}))
	h.impoverish(reader, func() {
		var a Bill
		for range 3 {
			billable := oneOf[uint64](h, 100, 300, 1e12, math.MaxUint64)
			a.Readings = append(a.Readings, Reading{reader.account, DayOf(h.block.Time) - oneOf[Day](h, 0, 1, 2), max(billable, 2e11), billable})
		}
		if h.try(p, a) {
			h.noteSettled(0)
		}
	})
	if oneOf(h, false, true) {
		h.begin(day)
		h.resubmit()
	}
}

// resubmit signs an old settlement or bill anew.
func (h *history) resubmit() {
	if len(h.books.settled) == 0 {
		return
	}
	tx, members, spent := oneOf(h, h.books.settled...), h.books.members, must(h.Spent())
	if h.try(h.actor(tx.Signer()), tx.action) {
		equal(h.t, "members after a replay", h.books.members, members)
		equal(h.t, "spent after a replay", must(h.Spent()), spent)
		h.tally["resubmitted"]++
	}
}

func (h *history) blacklist() {
	content := func() []Content {
		o := file(oneOf(h, "banned", "outlawed", "b"), 0)
		return []Content{oneOf(h, Content{o.CID, o.SHA1}, Content{CID: o.CID}, Content{SHA1: o.SHA1})}
	}
	channel := oneOf(h, false, true)
	for range 2 {
		h.try(h.lead(), Blacklist{Channel: channel, Add: content(), Remove: content()})
	}
}

func (h *history) decline() {
	c, ok := h.anyObject()
	if !ok {
		return
	}
	holders, serials := h.bag(c.Bag).Holders, []Serial{c.Serial}
	p := h.pick(func(m Member) bool { return slices.Contains(holders, m.Node) })
	if !h.try(p, Blacklist{Add: []Content{{CID: c.Object.CID}}}) || !h.try(p, Decline{Serials: serials}) {
		return
	}
	if len(h.objects[c.Serial].Withheld) > 0 {
		h.tally["withheld"]++
	}
	for _, node := range must(h.Placed(h.objects[c.Serial], h.bag(c.Bag))).Holders {
		q := h.pick(func(m Member) bool { return m.Node == node })
		if oneOf(h, true, true, false) && h.try(q, acceptance(q, c.Serial, c.Object)) && !slices.Contains(holders, node) {
			h.tally["stood in"]++
		}
	}
	h.try(p, oneOf[Action](h, Decline{serials, true}, Shed{Serials: serials}, Shed{serials, true}))
}
