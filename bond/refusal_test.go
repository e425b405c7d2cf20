package bond

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func TestRefusals(t *testing.T) {
	w := newWorld(t, 2)
	owner, provider := w.owner, w.providers[1]
	member, candidate, stranger := w.join("member", RoleMember), w.join("candidate", RoleProvider), newActor("stranger")
	removed := w.join("removed", RoleMember)
	w.do(owner, Remove{Account: removed.account})
	stored := file("stored", 100)
	w.do(member, commit(0, stored))
	bag := w.of(member).Bag
	w.do(owner, acceptance(owner, 1, stored))
	w.do(owner, reportOn(candidate))
	w.do(member, sourceAt(kubo("member")))

	invite, used, soon, fresh := w.invite(RoleMember), w.invite(RoleMember), w.block.Time.add(time.Hour), [32]byte{1}
	early := newActor("early")
	w.do(early, w.joinWith(used, early))
	withProofs := func(node, validator actor) NodeBinding {
		b := stranger.binding(w.id)
		b.NodeProof, b.ValidatorProof = node.binding(w.id).NodeProof, validator.binding(w.id).ValidatorProof
		return b
	}
	sameValidator := stranger
	sameValidator.validatorKey = owner.validatorKey
	longCID := must(cid.Cast(append([]byte{1, 0x55, 0, 127}, make([]byte, 127)...)))
	noKey := peer.ID(longCID.Hash())
	unsent, token, banned := []Item{{Object: file("new", 10)}}, member.token(1), []Content{{CID: stored.CID}}
	const invalid, refused, notFound = fault.Invalid, fault.Refused, fault.NotFound

	for _, c := range []struct {
		by     actor
		action Action
		kind   fault.Kind
		text   string
	}{
		{stranger, PostBond{1}, refused, "no member"},
		{removed, PostBond{1}, refused, "no member"},
		{removed, Recover{removed.on("new").binding(w.id)}, refused, "no member"},

		{provider, Invite{fresh, RoleMember, 1, soon, 0}, refused, "only the owner"},
		{owner, Invite{fresh, "owner", 1, soon, 0}, invalid, "no role"},
		{owner, Invite{[32]byte{}, RoleMember, 1, soon, 0}, invalid, "no key"},
		{owner, Invite{fresh, RoleMember, maxCredit + 1, soon, 0}, invalid, "at most"},
		{owner, Invite{fresh, RoleMember, 1, 0, 0}, invalid, "out of range"},
		{owner, Invite{fresh, RoleMember, 1, w.block.Time, 0}, refused, "clock"},
		{owner, Invite{fresh, RoleMember, 1, w.block.Time.add(14*day+5*time.Minute) + 1, 0}, refused, "unbond-period (14d)"},
		{owner, Invite{fresh, RoleProvider, 1e12 - 1, soon, 0}, refused, "provider-bond"},
		{owner, Invite{publicKey(used), RoleMember, 1, soon, 0}, refused, "already"},

		{stranger, w.joinWith(testKey("guess"), stranger), refused, "no such invite"},
		{stranger, w.joinWith(used, stranger), refused, "used"},
		{stranger, w.joinWith(invite, newActor("other")), invalid, "invite's key did not sign"},
		{stranger, NewJoin(ChannelID{1}, invite, stranger.account, stranger.binding(w.id)), invalid, "invite's key did not sign"},
		{stranger, NewJoin(w.id, invite, stranger.account, withProofs(member, stranger)), invalid, "keys of node"},
		{stranger, NewJoin(w.id, invite, stranger.account, withProofs(stranger, member)), invalid, "keys of node"},
		{stranger, NewJoin(w.id, invite, stranger.account, member.binding(w.id)), invalid, "keys of node"},
		{stranger, Join{Invite: publicKey(invite), Node: stranger.binding(w.id)}, invalid, "lacks"},
		{stranger, w.joinWith(invite, stranger.on("member's machine")), refused, "belongs to account " + member.account.String()},
		{stranger, w.joinWith(invite, stranger.on("removed's machine")), refused, "belongs to"},
		{stranger, w.joinWith(invite, sameValidator), refused, "validator key belongs"},
		{member, w.joinWith(invite, member.on("new")), refused, "already"},

		{member, Recover{}, invalid, "lacks"},
		{member, Recover{member.on("new").binding(ChannelID{1})}, invalid, "keys of node"},
		{member, Recover{member.on("owner's machine").binding(w.id)}, refused, "belongs to"},

		{provider, Set{"replicas", "2"}, refused, "only the owner"},
		{owner, Set{"report-window", "14d"}, invalid, "longer"},
		{owner, Set{"replicas", strings.Repeat(" ", 64) + "2"}, invalid, "at most"},
		{provider, Issue{provider.account, 1}, refused, "only the owner"},
		{owner, Issue{member.account, 0}, invalid, "amount"},
		{owner, Issue{member.account, maxCredit + 1}, invalid, "amount"},
		{owner, Issue{stranger.account, 1}, notFound, "no member"},
		{owner, Issue{removed.account, 1}, notFound, "no member"},
		{provider, Remove{Account: member.account}, refused, "only the owner"},
		{owner, Remove{Account: removed.account}, notFound, "no member"},

		{member, PostBond{0}, invalid, "amount"},
		{member, PostBond{1e14 - 2399}, refused, "has 99999999997600, which is 1 too little"},
		{member, WithdrawBond{}, refused, "no bond"},
		{provider, WithdrawBond{}, refused, "active provider"},

		{member, Announce{Addrs: []string{"/a"}}, refused, "only a provider"},
		{provider, Announce{Addrs: slices.Repeat([]string{"/a"}, MaxAddrs+1)}, invalid, "over the limit"},
		{provider, Announce{Addrs: []string{"/" + strings.Repeat("a", maxAddr)}}, invalid, "no multiaddr"},
		{provider, Announce{Addrs: []string{"/a\n"}}, invalid, "no multiaddr"},
		{member, Ready{}, refused, "not a provider"},
		{candidate, Approve{candidate.account}, refused, "only an active provider"},
		{provider, Approve{member.account}, refused, "not a candidate"},
		{provider, Approve{stranger.account}, notFound, "no member"},

		{member, commit(0, cas.Object{SHA1: stored.SHA1}), invalid, "CID is missing"},
		{member, commit(0, cas.Object{CID: longCID, Dir: true}), invalid, "over the limit"},
		{member, commit(0, file("new", -1)), invalid, "sizes"},
		{member, commit(0, cas.Object{CID: stored.CID, Dir: true, DAGSize: 1<<50 + 1}), invalid, "sizes"},
		{member, commit(0, cas.Object{CID: stored.CID}), invalid, "needs its SHA-1"},
		{member, commit(0, cas.Object{CID: stored.CID, Dir: true, SHA1: stored.SHA1}), invalid, "a tree has no"},
		{member, commit(0, cas.Object{CID: stored.CID, Dir: true, Manifest: stored.SHA1}), invalid, "a tree has no"},
		{member, Commit{Bag: bag, Items: []Item{{file("new", 1), strings.Repeat("a", maxLabel+1)}}}, invalid, "label"},
		{member, commit(0, file("new", 25e12)), refused, "upload takes 100000000002000 credit and the account has 99999999997600, which is 4400"},
		{member, commit(0, file("stored", 101)), refused, "remove it first"},
		{provider, acceptance(provider, 2, stored), notFound, "no commitment 2"},
		{provider, acceptance(owner, 1, stored), refused, "not the current node"},
		{provider, acceptance(actor{}, 1, stored), invalid, "Ed25519"},
		{provider, acceptance(provider, 1, file("new", 1)), notFound, "no commitment 1"},
		{candidate, acceptance(candidate, 1, stored), refused, "only an active provider"},
		{owner, Delete{Objects: Select(1)}, notFound, "none of these"},
		{member, Delete{}, invalid, "empty or malformed"},
		{provider, Release{}, invalid, "1 to 1000"},
		{provider, Accept{Node: provider.node}, invalid, "1 to 1000"},
		{provider, acceptance(provider, 1, cas.Object{}), invalid, "CID is missing"},
		{provider, Disclaim{provider.node, make([]Serial, MaxBatch+1)}, invalid, "1 to 1000"},
		{provider, Shed{}, invalid, "1 to 1000"},
		{member, ResetUpload{Uploader: member.node}, invalid, "1 to 1000"},
		{member, TakeBag{99}, notFound, "no bag"},
		{provider, AcceptBucket{99}, notFound, "no bucket"},
		{provider, UpdateBucket{Bucket: 99}, notFound, "no bucket"},

		{member, reportOn(provider), refused, "only an active provider"},
		{candidate, reportOn(provider), refused, "only an active provider"},
		{provider, reportOn(provider), refused, "itself"},
		{provider, reportOn(member), refused, "no bond"},
		{provider, reportOn(stranger), notFound, "never in this channel"},
		{owner, reportOn(candidate), refused, "open already"},
		{provider, Report{candidate.node, "rude", stored.CID, stored.CID}, invalid, "no kind"},
		{provider, Report{kubo("stranger"), BadBytes, stored.CID, stored.CID}, notFound, "never in this channel"},
		{provider, Report{noKey, BadBytes, stored.CID, stored.CID}, invalid, "libp2p key"},
		{provider, Report{candidate.node, BadBytes, longCID, stored.CID}, invalid, "over the limit"},
		{provider, Report{candidate.node, BadBytes, stored.CID, cid.Undef}, invalid, "CID is missing"},

		{member, RegisterPeer{Peer: noKey}, invalid, "libp2p key"},
		{member, sourceAt(kubo("new"), "localhost"), invalid, "no multiaddr"},
		{member, RegisterPeer{Peer: removed.node}, refused, "is or was a node"},
		{provider, RegisterPeer{Peer: kubo("member")}, refused, "has registered"},
		{provider, UnregisterPeer{kubo("member")}, refused, "only the owner"},
		{owner, UnregisterPeer{kubo("new")}, notFound, "no member has registered"},
		{provider, Report{Accused: kubo("member"), Kind: Unreachable}, refused, "no active provider"},
		{provider, Commit{Items: []Item{{Object: stored}}, Source: kubo("member")}, refused, "register it first"},
		{member, Commit{Items: []Item{{Object: stored}}, Source: kubo("member")}, refused, "takes a bond"},
		{member, Commit{Items: []Item{{Object: stored}}, Source: noKey}, invalid, "libp2p key"},
		{owner, ResetUpload{[]Serial{1}, kubo("member")}, refused, "register it first"},

		{owner, Set{"disk", "2"}, invalid, "is a price"},
		{member, Vote{"disk", 2}, refused, "only an active provider"},
		{candidate, Vote{"disk", 2}, refused, "only an active provider"},
		{provider, Vote{"tea", 2}, invalid, "no price"},
		{provider, Vote{"disk", 1e18 + 1}, invalid, "at most"},
		{member, SetUploadRate{}, refused, "only a provider"},
		{provider, SetUploadRate{new(maxCredit + 1)}, invalid, "at most"},
		{provider, Announce{URL: "ftp://labs"}, invalid, "no URL"},
		{member, Commit{Items: unsent, Cap: 19}, refused, "cap of 19 is below the 20"},
		{member, Commit{Items: unsent, Token: &TokenTerms{Expires: soon}}, invalid, "needs its hash"},
		{member, Commit{Items: unsent, Token: terms(token, w.block.Time.add(-ledgerLag))}, refused, "clock"},
		{member, Commit{Items: unsent, Token: terms(token, w.block.Time.add(day+ledgerLag)+1)}, refused, "upload-expiry (24h)"},
		{member, Commit{Items: unsent, Token: terms(token, soon), Source: kubo("member")}, invalid, "for one object"},
		{member, Commit{Items: slices.Repeat(unsent, 2), Token: terms(token, soon)}, invalid, "for one object"},
		{provider, Accept{provider.node, []Copy{{1, stored.CID}}, []Receipt{{1, 1}, {1, 2}}}, invalid, "2 receipts for 1"},
		{candidate, Reject{Serial: 1}, refused, "only an active provider"},
		{member, SetToken{terms(token, maxTime+1)}, invalid, "in range"},
		{member, SetToken{terms(token, w.block.Time.add(-ledgerLag))}, refused, "clock"},
		{member, SetCap{maxCredit + 1}, invalid, "at most"},
		{candidate, Bill{[]Reading{{Account: member.account}}}, refused, "only an active provider"},
		{provider, Bill{}, invalid, "1 to 1000"},
		{provider, Bill{[]Reading{{Account: member.account, Day: DayOf(w.block.Time) + 1}}}, refused, "clock"},
		{member, Blacklist{Add: banned}, refused, "only a provider or a distributor"},
		{provider, Blacklist{Channel: true, Remove: banned}, refused, "only the storage lead"},
		{provider, Blacklist{}, invalid, "1 to 1000"},
		{provider, Blacklist{Add: []Content{{}}}, invalid, "CID is missing"},
		{provider, Blacklist{Add: banned, Reason: strings.Repeat("a", maxReason+1)}, invalid, "reason"},
		{provider, Decline{Serials: []Serial{1}}, refused, "with a blacklist"},
		{provider, Decline{}, invalid, "1 to 1000"},
	} {
		t.Run(c.text, func(t *testing.T) {
			w.t = t
			w.refuse(c.by, c.action, c.kind, c.text)
		})
	}
	w.t = t
	w.do(stranger, w.joinWith(invite, stranger)) // no refusal used the invite up
	w.do(provider, Report{Accused: candidate.node, Kind: BadBytes, Block: stored.CID})
}
