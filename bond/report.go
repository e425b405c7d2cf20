package bond

import (
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// Report is an active provider's word on what it saw a node or an IPFS source do.
// Once two thirds of the active providers have an open report of one kind on its
// account, the bond burns for BadBytes, and otherwise it is suspended. Root and
// Block are for the record, and only BadBytes needs a Block.
type Report struct {
	Accused peer.ID    `cbor:"1,keyasint"`
	Kind    ReportKind `cbor:"2,keyasint"`
	Root    cid.Cid    `cbor:"3,keyasint,omitempty"`
	Block   cid.Cid    `cbor:"4,keyasint,omitempty"`
}

func (a Report) check() error {
	if a.Kind != BadBytes && a.Kind != MissingData && a.Kind != Unreachable {
		return fault.Invalid.Errorf("%.80q is no kind of report", a.Kind)
	}
	if err := checkPeer(a.Accused); err != nil {
		return err
	}
	if a.Root.Defined() {
		if err := checkCID(a.Root); err != nil {
			return err
		}
	}
	if a.Kind != BadBytes && !a.Block.Defined() {
		return nil
	}
	return checkCID(a.Block)
}

func (a Report) apply(l *ledger, signer Member) error {
	if err := activeOnly(signer, "report"); err != nil {
		return err
	}
	account, err := l.answering(a.Accused)
	if err != nil {
		return err
	}
	accused := l.member(account)
	k := reportKey(accused.Account, signer.Account, a.Kind)
	_, repeated := get[OpenReport](l.state, k)
	switch {
	case accused.Account == signer.Account:
		return fault.Refused.Errorf("a provider cannot report itself")
	case a.Kind != BadBytes && (accused.State != StateActive || accused.Node != a.Accused):
		return fault.Refused.Errorf("node %s is no active provider", a.Accused)
	case accused.Bond == 0 && accused.Unbonding == 0 && accused.State != StateActive:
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
	count, needed := len(l.counting(r.Accused, r.Kind, seats)), twoThirds(len(seats))
	l.emit(Event{Kind: Reported, Account: r.Accused, Node: r.Node, By: r.Reporter, Report: r.Kind, CID: r.Root, Count: count, Needed: needed})
	if count >= needed {
		l.settle(l.convict(accused, r.Kind, count, needed))
	}
	return nil
}

// Retract withdraws the signer's report that a provider is unreachable or
// lacks data. Repeating it changes nothing.
type Retract struct {
	Accused Account    `cbor:"1,keyasint"`
	Kind    ReportKind `cbor:"2,keyasint"`
}

func (a Retract) check() error {
	if a.Kind != MissingData && a.Kind != Unreachable {
		return fault.Invalid.Errorf("a report of the kind %.80q cannot be retracted", a.Kind)
	}
	return nil
}

func (a Retract) apply(l *ledger, signer Member) error {
	if r, ok := get[OpenReport](l.state, reportKey(a.Accused, signer.Account, a.Kind)); ok {
		l.closeReport(r)
	}
	return nil
}

// closeReport ends a report early. If it held back an unlock, the next block looks at that again.
func (l *ledger) closeReport(r OpenReport) {
	l.disarm(r.timer())
	l.remove(r.timer().subject())
	if m := l.member(r.Accused); l.ended(m.Unlocks) {
		l.arm(m.timer())
	}
}

func (l *ledger) closeReports(accused Account, kinds ...ReportKind) {
	for _, r := range list[OpenReport](l.state, keyReports.id(accused)) {
		if slices.Contains(kinds, r.Kind) {
			l.closeReport(r)
		}
	}
}

// convictNext deals with the first account whose reports have reached two
// thirds of the active set as it now is, if there is one. Burns come first.
func (l *ledger) convictNext() bool {
	seats, reports := l.seats(), list[OpenReport](l.state, keyReports)
	for _, kind := range []ReportKind{BadBytes, MissingData, Unreachable} {
		counts := map[Account]int{}
		for _, r := range reports {
			if r.Kind == kind && seated(seats, r.Reporter) {
				counts[r.Accused]++
			}
		}
		for _, r := range reports {
			if count, needed := counts[r.Accused], twoThirds(len(seats)); count >= needed {
				l.convict(l.member(r.Accused), kind, count, needed)
				return true
			}
		}
	}
	return false
}

// convict reports whether m left the active set.
func (l *ledger) convict(m Member, kind ReportKind, count, needed int) (left bool) {
	if kind == BadBytes {
		return l.burn(m, count, needed)
	}
	l.suspend(m, Cause(kind))
	return true
}

// burn destroys m's bond, and reports whether m left the active set. That set
// cannot become empty, since it holds m's reporters too.
func (l *ledger) burn(m Member, count, needed int) (left bool) {
	amount := l.sum(m.Bond, m.Unbonding)
	l.channel.Burned = l.sum(l.channel.Burned, amount)
	l.saveChannel()
	l.closeReports(m.Account, BadBytes)
	l.note(Sanction{Account: m.Account, Measure: BondBurned, Reason: string(BadBytes), Amount: amount})
	l.voidAcceptances(m.Node)
	if m.State != StateRemoved { // a burn must not let it back in
		left = l.setState(&m, StateBurned)
	}
	l.endDistributing(&m)
	m.Bond = 0
	l.endUnbonding(&m) // after the reports, whose closing may arm its timer
	l.emit(Event{Kind: Burned, Account: m.Account, Node: m.Node, Amount: amount, Count: count, Needed: needed})
	l.save(m)
	return left
}
