package peering

import (
	"testing"
	"time"

	"github.com/ipfs/boxo/bitswap/message"
	pb "github.com/ipfs/boxo/bitswap/message/pb"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/bitswap"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/meter"
)

// want asks a node for a block over Bitswap, and returns a wait for whether it comes.
func (p *ipfsPeer) want(n *testNode, id cid.Cid) (came func() bool) {
	t := n.t
	ok(t, p.Connect(t.Context(), peer.AddrInfo{ID: n.self, Addrs: n.host.Addrs()}))
	wants, err := p.NewStream(t.Context(), n.self, bitswap.Protocol)
	ok(t, err)
	m := message.New(false)
	m.AddEntry(id, 1, pb.Message_Wantlist_Block, true)
	ok(t, m.ToNetV1(wants))
	return func() (came bool) {
		eventually(t, "an answer", func() bool {
			answer, heard := p.heard.Load(id)
			_, came = answer.([]byte)
			return heard
		})
		return came
	}
}

func TestTolls(t *testing.T) {
	w := newWorld(t, 1)
	owner, member, reader, stranger := w.providers[0], w.addMember(), w.newIPFSPeer(), w.newIPFSPeer()
	member.submit(bond.RegisterPeer{Peer: reader.ID()})
	member.submit(bond.SetCap{})
	owner.submit(bond.Set{Key: "public-reads", Value: "true"})
	owner.submit(bond.Vote{Price: bond.Allowance, Value: 2 * mib})
	var data [5][]byte
	var names [len(data)]cas.Name
	for i := range data {
		data[i] = random(byte(40+i), mib)
		names[i].CID = owner.put(data[i], 1).CID
	}
	defer bitswap.Serve(owner.host, func() []bitswap.Lender { return []bitswap.Lender{owner.Lender()} }).Close()

	member.syncWith(owner)
	awaitLongDay()
	member.mustGet(names[0], data[0])
	if !reader.want(owner, names[1].CID)() || reader.want(owner, names[2].CID)() {
		t.Fatal("a registered reader does not share its member's allowance")
	}
	member.mustFail(names[2], fault.Refused, "cap is 1048576 too low")

	// A new holder copies more than an allowance, with no room to pay.
	w.limits = meter.Limits{Anonymous: 16_000}
	second := w.join(bond.RoleProvider)
	second.submit(bond.SetCap{})
	second.submit(bond.Announce{Addrs: second.addrs()})
	second.submit(bond.Ready{})
	owner.submit(bond.Approve{Candidate: second.account})
	for _, name := range names {
		member.awaitHolders(cas.Object{CID: name.CID}, 2)
	}
	member.mustGet(names[2], data[2]) // from the allowance there

	// A block takes a stranger a minute, and holds no one up.
	lending := bitswap.Serve(second.host, func() []bitswap.Lender { return []bitswap.Lender{second.Lender()} })
	defer lending.Close()
	defer second.stop()
	second.sent.Store(0)
	stranger.want(second, names[4].CID)
	eventually(t, "the stranger's block begins to leave", func() bool { return second.sent.Load() > 0 })
	if !reader.want(second, names[3].CID)() {
		t.Fatal("a registered reader was refused within its allowance")
	} else if _, heard := stranger.heard.Load(names[4].CID); heard {
		t.Fatal("a stranger was not held to the limit")
	}
}

// awaitLongDay keeps a test of the daily allowance from running across midnight.
func awaitLongDay() {
	const day = 24 * time.Hour
	if left := time.Until(time.Now().Truncate(day).Add(day)); left < 2*time.Minute {
		time.Sleep(left + time.Second)
	}
}
