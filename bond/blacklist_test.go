package bond

import (
	"slices"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func TestChannelBlacklist(t *testing.T) {
	w, o := checkedWorld(t, 1), file("banned", 1)
	entry := []Content{{o.CID, o.SHA1}}
	w.do(w.owner, Blacklist{Add: entry})
	w.do(w.owner, commit(0, o)) // a provider's own list refuses nothing
	equal(t, "events", w.do(w.owner, Blacklist{true, entry, nil, "court order"}), []Event{{Kind: BlacklistChanged}})
	other := file("other", 1)
	for _, alias := range []cas.Object{
		{CID: cid.NewCidV1(cid.DagProtobuf, o.CID.Hash()), Dir: true}, {CID: other.CID, SHA1: o.SHA1}, {CID: other.CID, SHA1: other.SHA1, Manifest: o.SHA1},
	} {
		w.refuse(w.owner, commit(0, alias), fault.Refused, "court order")
	}
	w.do(w.owner, Blacklist{Channel: true, Remove: []Content{{SHA1: o.SHA1}}})
	equal(t, "the channel's", must(w.ListState(ChannelList)), ListState{Changes: 2})
	equal(t, "the provider's", all(w.Blacklist(w.owner.account)), []Listed{{entry[0], "", w.block.Time}})
	w.do(w.owner, commit(0, o))
}

// declined returns a world of four providers, in which the first of an object's two holders declines it.
func declined(t *testing.T) (*world, cas.Object, func() Bag) {
	w, o := checkedWorld(t, 4), file("banned", 1)
	bag := w.bagOn("two", 1, 2)
	w.put(w.owner, bag, o)
	w.do(w.owner, Blacklist{Add: []Content{{CID: o.CID}}})
	w.do(w.owner, Decline{Serials: []Serial{1}})
	return w, o, func() Bag { return must(w.Placed(must(w.BySerial(1)), w.bag(bag))) }
}

func TestStandIn(t *testing.T) {
	w, o, placed := declined(t)
	p := w.providers
	sameNodes(t, "withheld", must(w.BySerial(1)).Withheld, p[0])
	equal(t, "declined", len(all(w.Declined(0))), 1)
	i := slices.Index(nodes(p...), placed().Holders[1])
	first, standIn := p[i], p[5-i]
	w.do(first, SetFull{Full: true})
	sameNodes(t, "holders", placed().Holders, p[1], standIn)
	equal(t, "owed", must(w.Owes(standIn.node, o.CID)), true)
	w.idle(p[0], Shed{Serials: []Serial{1}})

	w.do(standIn, acceptance(standIn, 1, o))
	equal(t, "on record", must(w.BySerial(1)).keepers(), nodes(p[1], standIn))
	equal(t, "owed by the one that declines", must(w.Owes(p[0].node, o.CID)), false)
	w.do(first, SetFull{})
	w.do(p[0], acceptance(p[0], 1, o))
	sameNodes(t, "holders", placed().Holders, p[1], standIn)
	w.wantCopies(1, p[1], standIn)

	w.do(p[0], Decline{[]Serial{1}, true})
	w.do(p[0], acceptance(p[0], 1, o))
	w.wantCopies(1, p[0], p[1])
	equal(t, "declined", all(w.Declined(0)), nil)
}

func TestWithheldCopy(t *testing.T) {
	w, o, _ := declined(t)
	w.do(w.owner, Decline{[]Serial{1}, true})
	sameNodes(t, "damaged once lifted", must(w.BySerial(1)).Damaged, w.owner)
	w.do(w.owner, Decline{Serials: []Serial{1}})
	w.do(w.owner, Shed{[]Serial{1}, true})
	equal(t, "removals", w.removals(w.owner), []cid.Cid{o.CID})

	moved := w.owner.on("new")
	w.do(moved, Recover{moved.binding(w.id)})
	w.do(moved, Decline{Serials: []Serial{1}})
	sameNodes(t, "declining", must(w.BySerial(1)).Declined, moved)
}

func TestLostDataCannotBeDeclinedForAnotherEntry(t *testing.T) {
	w, o := checkedWorld(t, 3), file("data", 100)
	p := w.providers
	w.put(w.owner, w.of(w.owner).Bag, o)
	w.do(p[2], Blacklist{Add: []Content{{CID: testCID("other")}}})
	w.accuse(p[2], MissingData, p[:2]...)
	w.refuse(p[2], Decline{Serials: []Serial{1}}, fault.Refused, "only what its blacklist names")
	w.do(p[2], Blacklist{Add: []Content{{SHA1: o.SHA1}}})
	w.do(p[2], Decline{Serials: []Serial{1}})
}
