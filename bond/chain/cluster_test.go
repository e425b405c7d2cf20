package chain

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// brief is how long a test watches for something that must not happen.
const brief = 1500 * time.Millisecond

// signing returns the powers of the validators that CometBFT has for the next block.
func signing(t *testing.T, n *node) (powers []int64) {
	t.Helper()
	next := int64(n.Head().Height) + 1
	set, err := n.disk.consensus.LoadValidators(next)
	check(t, err)
	for _, v := range set.Validators {
		powers = append(powers, v.VotingPower)
	}
	return powers
}

func TestGrowth(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	follower := c.admit(c.nodes[0], bond.RoleMember)
	follower.start()
	for i, want := range [][]int64{{10000, 10}, {10000, 10, 10}, {10, 10, 10, 10}} {
		c.addProvider()
		follower.submit(commitOf(i))
		c.agree(c.nodes...)
		if got := signing(t, follower); !slices.Equal(got, want) {
			t.Fatalf("validators have powers %v, want %v", got, want)
		}
	}

	// An idle ledger makes no block but one for each interval.
	head := follower.Head().Height
	if err := follower.WaitHeight(within(t, brief), head+2); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("an idle ledger went from block %d to %d", head, follower.Head().Height)
	}

	// A refusal waits for blocks under way, so acting on another node's result is safe.
	owner := c.nodes[0]
	owner.submit(bond.Issue{To: bond.AccountOf(follower.account), Amount: 1e16})
	follower.submit(bond.PostBond{Amount: 1e16})
	wantKind(t, follower.Submit(t.Context(), follower.account, bond.Set{Key: "replicas", Value: "2"}), fault.Refused, "only the owner")

	owner.submit(bond.Remove{Account: bond.AccountOf(c.nodes[4].account)})
	c.nodes[4].submit(commitOf(9))
	c.agree(c.nodes...)
	if got := signing(t, follower); !slices.Equal(got, []int64{10000, 10, 10}) {
		t.Fatalf("after a removal validators have powers %v", got)
	}
}

func TestCommitmentTravelsOnlyByGossip(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	owner := c.nodes[0]
	follower := c.admit(owner, bond.RoleMember)
	follower.start()
	follower.submit(commitOf(1))

	follower.muted.Store(true)
	result := make(chan error, 1)
	go func() { result <- follower.Submit(t.Context(), follower.account, commitOf(2)) }()
	wantKind(t, follower.Submit(within(t, brief), follower.account, commitOf(3)), fault.Unavailable, "may still take effect")
	owner.submit(commitOf(4))
	c.agree(owner, follower)
	if !follower.has(4) || owner.has(2) || owner.has(3) {
		t.Fatal("with gossip cut the follower must get blocks, and its commitments must not land")
	}

	follower.muted.Store(false)
	check(t, <-result)
	if !follower.has(2) {
		t.Fatal("the repeated commitment is missing")
	}
}

func TestSeniorGoesOnAlone(t *testing.T) {
	t.Parallel()
	c := grown(t, 3)
	senior := c.nodes[0]
	c.nodes[1].stop()
	c.nodes[2].stop()
	senior.submit(commitOf(1))
	senior.stop()
	senior.start()
	for i := 2; i < 20; i++ {
		senior.submit(commitOf(i))
	}
	c.nodes[1].start()
	c.nodes[2].start()
	c.nodes[2].submit(commitOf(20))
	c.agree(c.nodes...)
}

func TestHaltAndResume(t *testing.T) {
	t.Parallel()
	c := grown(t, 4)
	a, b := c.nodes[0], c.nodes[1]
	c.agree(c.nodes...)
	c.nodes[3].stop()
	for i := range 3 { // enough blocks for each to have its turn to propose
		a.submit(commitOf(i))
	}
	c.agree(c.nodes[:3]...)

	c.nodes[2].stop()
	halted := a.Head().Height
	wantKind(t, a.Submit(within(t, brief), a.account, commitOf(3)), fault.Unavailable, "may still take effect")
	b.stop()
	b.start()
	eventually(t, "the restarted node is linked", b.CaughtUp)
	if !a.has(2) || !b.has(2) || a.has(3) || a.Head().Height != halted || b.Head().Height != halted {
		t.Fatalf("during the halt at %d the nodes are at %d and %d", halted, a.Head().Height, b.Head().Height)
	}

	c.nodes[3].start() // the one that is behind
	b.submit(commitOf(4))
	c.nodes[2].start()
	c.agree(c.nodes...)
}

func TestRestartOfEverything(t *testing.T) {
	t.Parallel()
	c := grown(t, 4)
	follower := c.admit(c.nodes[0], bond.RoleMember)
	follower.start()
	follower.submit(commitOf(1))
	for _, n := range c.nodes {
		n.stop()
	}
	for _, n := range slices.Backward(c.nodes) {
		n.start()
	}
	follower.submit(commitOf(2))
	c.agree(c.nodes...)
	if !c.nodes[0].has(1) {
		t.Fatal("a commitment was lost")
	}
}

func TestLateJoinerWithFounderDown(t *testing.T) {
	t.Parallel()
	c := grown(t, 4)
	c.agree(c.nodes...)
	c.nodes[0].stop()
	late := c.admit(c.nodes[1], bond.RoleMember)
	late.start()
	late.submit(commitOf(1))
	c.agree(c.nodes[1:]...)
}

func TestFollowerMovesOn(t *testing.T) {
	t.Parallel()
	c := grown(t, 3)
	senior := c.nodes[0]
	follower := c.admit(c.nodes[1], bond.RoleMember)
	senior.stop()
	follower.start()
	check(t, follower.WaitHeight(within(t, patience), follower.cfg.Trust.Height))
	senior.start()
	c.nodes[1].stop()
	c.nodes[2].stop()
	follower.submit(commitOf(1))
}

func TestWrongCheckpoint(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	n := c.admit(c.nodes[0], bond.RoleMember)
	n.cfg.Trust.Hash[0]++
	n.start()
	eventually(t, "the snapshot is refused", func() bool { return warns(n, "does not pass through block") })
	if n.Head().Height > 0 || n.CaughtUp() {
		t.Fatalf("the node went on to block %d", n.Head().Height)
	}
}

func TestRemovedMemberLosesItsLink(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	owner := c.nodes[0]
	n := c.admit(owner, bond.RoleMember)
	n.start()
	n.submit(commitOf(1))
	owner.submit(bond.Remove{Account: bond.AccountOf(n.account)})
	eventually(t, "the link is cut", func() bool { return !n.CaughtUp() })
	if m, err := n.View().Member(bond.AccountOf(n.account)); err != nil || m.State != bond.StateRemoved {
		t.Fatalf("the member sees itself as %q, %v", m.State, err)
	}
	owner.submit(commitOf(2))
	wantKind(t, n.Submit(t.Context(), n.account, commitOf(3)), fault.Refused, "do not count this node as a member")
	if n.has(2) {
		t.Fatal("a removed member still gets blocks")
	}
}

func TestBlockReachesTheRules(t *testing.T) {
	t.Parallel()
	c := grown(t, 2)
	owner, other := c.nodes[0], c.nodes[1]
	other.submit(commitOf(1))
	c.agree(c.nodes...)
	other.stop()
	owner.stop()
	owner.open()

	head := owner.Head()
	validator := func(n *node) abci.Validator { return abci.Validator{Address: cmted.PubKey(n.self[:]).Address()} }
	tx := bond.Sign(owner.ID(), owner.account, commitOf(2), head.Time, head.Height).Bytes()
	req := &abci.RequestFinalizeBlock{
		Height: int64(head.Height) + 1, Time: time.Now(), Txs: [][]byte{[]byte("junk"), tx, tx},
		DecidedLastCommit: abci.CommitInfo{Votes: []abci.VoteInfo{
			{Validator: validator(owner), BlockIdFlag: cmtproto.BlockIDFlagCommit},
			{Validator: validator(other), BlockIdFlag: cmtproto.BlockIDFlagAbsent},
		}},
		Misbehavior: []abci.Misbehavior{{Type: abci.MisbehaviorType_DUPLICATE_VOTE, Validator: validator(other), Height: int64(head.Height)}},
	}
	a := newApp(owner.Chain, new(shifts))
	res, err := a.FinalizeBlock(t.Context(), req)
	check(t, err)
	for i, want := range []uint32{codeRefused, 0, codeRefused} {
		if got := res.TxResults[i].Code; got != want {
			t.Errorf("transaction %d has code %d, want %d", i, got, want)
		}
	}
	if u := res.ValidatorUpdates; len(u) != 1 || u[0].Power != 0 || bond.ValidatorKey(u[0].PubKey.GetEd25519()) != other.self {
		t.Errorf("the double signer is not dropped: %v", u)
	}
	if b, err := a.block(req); err != nil || !slices.Equal(b.Signers, []bond.ValidatorKey{owner.self}) {
		t.Errorf("signers = %v, %v", b.Signers, err)
	}
}
