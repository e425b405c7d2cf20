package chain

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// revive recovers the channel once n has noticed that the validators are gone.
func (n *node) revive() (r Recovery) {
	t := n.cluster.t
	t.Helper()
	eventually(t, "the ledger counts as halted", func() bool {
		var err error
		if r, err = n.Recover(within(t, patience), n.account, nil, false); err != nil {
			wantKind(t, err, fault.Refused, "still makes blocks")
		}
		return err == nil
	})
	return r
}

func TestRecover(t *testing.T) {
	t.Parallel()
	c := grown(t, 2)
	owner, senior := c.nodes[0], c.nodes[1]
	member := c.admit(owner, bond.RoleMember)
	member.start()
	owner.submit(bond.Remove{Account: bond.AccountOf(owner.account)})
	c.agree(c.nodes...)
	_, err := owner.Recover(t.Context(), owner.account, nil, true)
	wantKind(t, err, fault.Refused, "still makes blocks")
	_, err = member.Recover(t.Context(), member.account, nil, true)
	wantKind(t, err, fault.Refused, "only the owner")
	wantKind(t, member.Accept(t.Context(), nil, false), fault.NotFound, "no recovery")

	// The member has more than the owner, and the lost senior more than both.
	owner.stop()
	member.submit(commitOf(1))
	c.agree(senior, member)
	member.stop()
	senior.submit(commitOf(2))
	senior.stop()
	member.start()
	owner.hints = append(owner.hints, member.peer)
	owner.start()
	net, err := owner.network(t.Context())
	check(t, err)
	eventually(t, "the member answers", func() bool {
		_, err := owner.ask(t.Context(), net, member.peer)
		return err == nil
	})
	first := owner.revive()
	if channel, err := owner.View().Channel(); err != nil || channel.Era != 1 || !owner.has(1) || owner.has(2) {
		t.Fatalf("the channel is in era %d, %v, or not at the member's state", channel.Era, err)
	}

	forged, err := codec.Decode[signedCharter](first)
	check(t, err)
	forged.Signature = eraPurpose.Sign(senior.account, owner.id[:], forged.Charter)
	wantKind(t, member.Accept(t.Context(), codec.Encode(forged), true), fault.Refused, "not signed by the owner")
	if !warns(member, "--accept") || member.Recovery() != nil {
		t.Fatalf("before it accepts, the member warns %q", member.Warnings())
	}
	check(t, member.Accept(t.Context(), nil, false))
	check(t, member.Accept(t.Context(), first, false))
	member.submit(commitOf(3))

	// The senior comes back and goes on, and the member does not follow it, even with its ledger lost.
	member.stop()
	check(t, os.RemoveAll(member.cfg.Dir))
	owner.stop()
	senior.start()
	member.start()
	for i := range 5 {
		senior.submit(commitOf(10 + i))
	}
	eventually(t, "the senior hears of the recovery", func() bool { return warns(senior, "--accept") })
	if member.Head().Height > 0 {
		t.Fatal("the member took the old era's ledger")
	}
	check(t, os.Remove(filepath.Join(owner.cfg.KeepDir, eraFile)))
	owner.start()
	wantKind(t, senior.Accept(t.Context(), first, false), fault.Refused, "further on")
	check(t, senior.Accept(t.Context(), first, true))
	senior.submit(bond.Ready{})
	owner.submit(bond.Approve{Candidate: bond.AccountOf(senior.account)})
	owner.submit(bond.Remove{Account: bond.AccountOf(owner.account)})
	fresh := c.admit(owner, bond.RoleMember)
	fresh.start()
	fresh.submit(commitOf(4))
	c.agree(c.nodes...)
	if senior.has(2) || !member.has(3) {
		t.Fatal("the new era has the wrong commitments")
	}

	senior.stop()
	second := owner.revive()
	for _, n := range []*node{member, fresh} {
		check(t, n.Accept(t.Context(), second, false))
		wantKind(t, n.Accept(t.Context(), first, true), fault.Refused, "a later recovery")
	}
	fresh.submit(commitOf(5))
	c.agree(slices.Delete(slices.Clone(c.nodes), 1, 2)...)
}

func TestRecoveryCutShort(t *testing.T) {
	t.Parallel()
	n := grown(t, 1).nodes[0]
	n.submit(commitOf(1))
	n.stop()
	n.open()
	e, err := n.nextEra(n.account, nil)
	check(t, err)
	check(t, n.enter(e))
	n.stop()
	n.start()
	n.submit(commitOf(2))
	if channel, err := n.View().Channel(); err != nil || channel.Era != 1 || !n.has(1) {
		t.Fatalf("the channel is in era %d, %v", channel.Era, err)
	}
}
