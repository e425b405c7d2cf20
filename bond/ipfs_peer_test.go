package bond

import (
	"fmt"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

func sourceAt(id peer.ID, addrs ...string) RegisterPeer { return RegisterPeer{id, addrs, true} }

func TestIPFSPeerIsASourceByItsMembersBond(t *testing.T) {
	w, id := checkedWorld(t, 2), kubo("ada")
	ada := w.bonded("ada", 2e6)
	w.do(ada, sourceAt(id))
	w.do(ada, sourceAt(id, "/ip4/127.0.0.1/tcp/4001"))
	w.idle(ada, sourceAt(id, "/ip4/127.0.0.1/tcp/4001"))
	equal(t, "peers", must(w.IPFSPeers()), []IPFSPeer{{id, ada.account, []string{"/ip4/127.0.0.1/tcp/4001"}, false, true}})
	_, err := w.MemberByNode(id)
	wantFault(t, err, fault.NotFound, "no member")
	wantFault(t, w.MaySource(id, 1e6), fault.None, "")
	wantFault(t, w.MaySource(id, 1e6+1), fault.Refused, "2 short")

	w.do(w.owner, sourceAt(kubo("owner")))
	wantFault(t, w.MaySource(w.owner.node, 1e12), fault.None, "")
	wantFault(t, w.MaySource(kubo("owner"), 1e12), fault.Refused, "short")

	w.do(w.owner, Permit{Account: ada.account, Revoke: ProvideFiles})
	wantFault(t, w.MaySource(id, 1), fault.Refused, "provide-files")
	w.do(w.owner, Remove{Account: ada.account})
	w.do(ada, w.joinWith(w.invite(RoleMember), ada))
	_, err = w.IPFSPeer(id)
	wantFault(t, err, fault.NotFound, "registered")
}

func TestUploadFromAnIPFSPeer(t *testing.T) {
	w, id := checkedWorld(t, 1), kubo("ada")
	ada, team := w.bonded("ada", 1e6), w.createBag(w.owner, "team", GroupBag, 0)
	w.do(w.owner, UpdateBag{Bag: team, Allow: []Account{ada.account}})
	w.do(ada, RegisterPeer{Peer: id})
	w.refuse(ada, Commit{Bag: team, Items: []Item{{Object: file("small", 1)}}, Source: id}, fault.Refused, "no IPFS source")
	w.do(ada, sourceAt(id))
	equal(t, "both roles", must(w.IPFSPeer(id)), IPFSPeer{id, ada.account, nil, true, true})
	w.refuse(ada, Commit{Bag: team, Items: []Item{{Object: file("small", 1)}, {Object: file("large", 1e6+1)}}, Source: id}, fault.Refused, "takes a bond")
	w.do(ada, Commit{Bag: team, Items: []Item{{Object: file("small", 1)}}, Source: id})
	before := must(w.BySerial(1))
	equal(t, "upload key", before.Uploader, id)

	w.do(w.owner, UpdateBag{Bag: team, Deny: []Account{ada.account}})
	w.advance(day / 2)
	w.refuse(ada, ResetUpload{[]Serial{1}, ada.node}, fault.Refused, "writers")
	w.do(ada, ResetUpload{[]Serial{1}, id})
	equal(t, "expiry", must(w.BySerial(1)).Expires.Time, before.Expires.Time.add(day/2))
}

func TestEndingARegistrationEscapesNoReport(t *testing.T) {
	machine := newActor("puppet").on("Kubo")
	for name, escape := range map[string]func(w *world, ada, puppet actor){
		"staying":       func(*world, actor, actor) {},
		"unregistering": func(w *world, ada, _ actor) { w.do(ada, UnregisterPeer{machine.node}) },
		"handing it on": func(w *world, ada, puppet actor) {
			w.do(ada, UnregisterPeer{machine.node})
			w.refuse(puppet, RegisterPeer{Peer: machine.node}, fault.Refused, "answers for")
		},
		"making it another's node": func(w *world, ada, _ actor) {
			w.refuse(machine, Recover{machine.binding(w.id)}, fault.Refused, "answers for")
			w.do(ada, UnregisterPeer{machine.node})
			w.refuse(machine, Recover{machine.binding(w.id)}, fault.Refused, "answers for")
		},
		"making it a reader": func(w *world, ada, _ actor) {
			w.do(ada, UnregisterPeer{machine.node})
			w.do(ada, RegisterPeer{Peer: machine.node})
			w.do(ada, UnregisterPeer{machine.node})
		},
		"changing its address": func(w *world, ada, _ actor) { w.do(ada, sourceAt(machine.node, "/elsewhere")) },
		"leaving":              func(w *world, ada, _ actor) { w.do(w.owner, Remove{Account: ada.account}) },
	} {
		t.Run(name, func(t *testing.T) {
			w := checkedWorld(t, 3)
			ada, puppet := w.bonded("ada", 1e6), w.bonded("puppet", 1)
			w.do(ada, sourceAt(machine.node, "/here"))
			escape(w, ada, puppet)
			equal(t, "witnesses can find it", slices.Contains(must(w.AnsweredFor(machine.node, w.block.Time)).Addrs, "/here"), true)
			for _, p := range w.providers[:2] {
				w.do(p, reportOn(machine))
			}
			w.wantFunds(ada, 1e14-1e6, 0, 0)
		})
	}
}

func TestRegistrationGivesWay(t *testing.T) {
	w := checkedWorld(t, 1)
	ada, bob := w.bonded("ada", 1e6), newActor("bob")
	w.do(ada, RegisterPeer{Peer: bob.node})
	w.do(ada, RegisterPeer{Peer: kubo("bob")})
	w.do(bob, w.joinWith(w.invite(RoleMember), bob))
	w.do(w.owner, UnregisterPeer{kubo("bob")})
	equal(t, "peers", must(w.IPFSPeers()), nil)

	w.pass(day)
	w.do(bob, RegisterPeer{Peer: kubo("bob")})
	w.do(bob, PostBond{5})
	w.do(w.owner, reportOn(bob))
	w.wantState(bob, RoleMember, StateBurned)
	w.wantFunds(ada, 1e14-1e6, 1e6, 0)
}

func TestIPFSPeersAreBounded(t *testing.T) {
	w := checkedWorld(t, 1)
	for i := range maxPeers {
		w.do(w.owner, RegisterPeer{Peer: kubo(fmt.Sprint(i))})
	}
	w.refuse(w.owner, RegisterPeer{Peer: kubo("more")}, fault.Refused, "limit")
	_, err := w.Registration(w.owner.account, sourceAt(kubo("more")), w.block.Time)
	wantFault(t, err, fault.Refused, "limit")
	w.do(w.owner, sourceAt(kubo("0"), "/a"))
	w.do(w.owner, UnregisterPeer{kubo("0")})
	w.do(w.owner, RegisterPeer{Peer: kubo("more")})
}

func TestNoBondAnswersForAReader(t *testing.T) {
	w := checkedWorld(t, 1)
	ada, bob := w.bonded("ada", 1e6), newActor("bob")
	w.do(ada, RegisterPeer{Peer: bob.node})
	wantFault(t, w.MaySource(bob.node, 1), fault.Refused, "only as a reader")
	w.refuse(w.owner, reportOn(bob), fault.Refused, "no source")

	w.do(bob, w.joinWith(w.invite(RoleMember), bob))
	w.do(bob, PostBond{5})
	w.do(w.owner, reportOn(bob))
	w.wantState(bob, RoleMember, StateBurned)
	w.wantFunds(ada, 1e14-1e6, 1e6, 0)
}

func TestASourcesKeyIsFreeOnceItHasLingered(t *testing.T) {
	w := checkedWorld(t, 3)
	ada, bob := w.bonded("ada", 1e6), newActor("bob")
	w.do(ada, sourceAt(bob.node))
	w.do(ada, UnregisterPeer{bob.node})
	w.advance(day / 2)
	w.do(w.owner, reportOn(bob))
	w.pass(day / 2)
	w.refuse(bob, w.joinWith(w.invite(RoleMember), bob), fault.Refused, "answers for")

	w.pass(day / 2)
	w.refuse(w.owner, reportOn(bob), fault.Refused, "no source")
	w.do(bob, w.joinWith(w.invite(RoleMember), bob))
	w.do(bob, PostBond{5})
	for _, p := range w.providers[:2] {
		w.do(p, reportOn(bob))
	}
	w.wantState(bob, RoleMember, StateBurned)
	w.wantFunds(ada, 1e14-1e6, 1e6, 0)
}

func TestIPFSPeerKeepsItsNewestAddresses(t *testing.T) {
	w, id := checkedWorld(t, 1), kubo("owner")
	var newest []string
	for i := range MaxAddrs + 2 {
		newest = slices.Insert(newest, 0, fmt.Sprint("/", i))
		w.do(w.owner, sourceAt(id, newest[0]))
	}
	equal(t, "addresses", must(w.IPFSPeer(id)).Addrs, newest[:MaxAddrs])
	again := must(w.Registration(w.owner.account, sourceAt(id, "/2"), w.block.Time))
	equal(t, "with an old one given again", again.Addrs, append([]string{"/2"}, newest[:MaxAddrs-1]...))
}
