package bond

import (
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// Report is an active provider's word on what it saw a node do. Once two
// thirds of the active providers have an open report on the node's account,
// its bond burns. Root and Block are for the record; Root may be undefined.
type Report struct {
	Accused peer.ID    `cbor:"1,keyasint"`
	Kind    ReportKind `cbor:"2,keyasint"`
	Root    cid.Cid    `cbor:"3,keyasint,omitempty"`
	Block   cid.Cid    `cbor:"4,keyasint"`
}

func (a Report) check() error {
	if a.Kind != BadBytes {
		return fault.Invalid.Errorf("%.80q is no kind of report", a.Kind)
	}
	if err := checkNode(a.Accused); err != nil {
		return err
	}
	if a.Root.Defined() {
		if err := checkCID(a.Root); err != nil {
			return err
		}
	}
	return checkCID(a.Block)
}

func (a Report) apply(l *ledger, signer Member) error {
	if err := activeOnly(signer, "report"); err != nil {
		return err
	}
	n, known := get[nodeRecord](l.state, keyNodes.node(a.Accused))
	if !known {
		return fault.NotFound.Errorf("node %s was never in this channel", a.Accused)
	}
	accused := l.member(n.Account)
	k := reportKey(accused.Account, signer.Account, a.Kind)
	_, repeated := get[OpenReport](l.state, k)
	switch {
	case accused.Account == signer.Account:
		return fault.Refused.Errorf("a provider cannot report itself")
	case accused.Bond == 0 && accused.Unbonding == 0:
		return fault.Refused.Errorf("node %s has no bond to burn", a.Accused)
	case repeated:
		return fault.Refused.Errorf("this provider's report on node %s is open already", a.Accused)
	}
	r := OpenReport{
		Accused: accused.Account, Reporter: signer.Account, Kind: a.Kind, Node: a.Accused, Root: a.Root, Block: a.Block,
		Expires: Deadline{Time: l.block.Time.add(l.channel.Settings.ReportWindow)},
	}
	put(l, k, r)
	l.arm(r.timer())

	seats := l.seats()
	count, needed := len(l.counting(r.Accused, seats)), twoThirds(len(seats))
	l.emit(Event{Kind: Reported, Account: r.Accused, Node: r.Node, By: r.Reporter, CID: r.Root, Count: count, Needed: needed})
	if count >= needed {
		left := l.burn(accused, count, needed)
		l.settle(left)
	}
	return nil
}

// burnNext burns the first account whose reports have reached two thirds of
// the active set as it now is, if there is one.
func (l *ledger) burnNext() bool {
	seats := l.seats()
	counts := map[Account]int{}
	reports := list[OpenReport](l.state, keyReports)
	for _, r := range reports {
		if seated(seats, r.Reporter) {
			counts[r.Accused]++
		}
	}
	for _, r := range reports {
		if count, needed := counts[r.Accused], twoThirds(len(seats)); count >= needed {
			l.burn(l.member(r.Accused), count, needed)
			return true
		}
	}
	return false
}

// burn destroys m's bond, and reports whether m left the active set. That set
// cannot become empty, since it holds m's reporters too.
func (l *ledger) burn(m Member, count, needed int) (left bool) {
	amount := l.sum(m.Bond, m.Unbonding)
	m.Bond = 0
	l.endUnbonding(&m)
	l.channel.Burned = l.sum(l.channel.Burned, amount)
	l.saveChannel()
	for _, r := range list[OpenReport](l.state, keyReports.id(m.Account)) {
		l.disarm(r.timer())
		l.remove(r.timer().subject())
	}
	l.voidAcceptances(m.Node)
	if m.State != StateRemoved { // a burn must not let it back in
		left = l.setState(&m, StateBurned)
	}
	m.Role = RoleMember
	l.emit(Event{Kind: Burned, Account: m.Account, Node: m.Node, Amount: amount, Count: count, Needed: needed})
	l.save(m)
	return left
}
