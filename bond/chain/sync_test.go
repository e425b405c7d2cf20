package chain

import (
	"testing"
	"time"

	"github.com/surety-store/surety/bond"
)

func TestNewsFromAnotherNodeHolds(t *testing.T) {
	t.Parallel()
	c := newCluster(t, t.TempDir(), time.Now())
	c.delay = 150 * time.Millisecond
	owner := c.grow(1).nodes[0]
	far := c.admit(owner, bond.RoleMember)
	far.start()
	c.agree(owner, far)

	owner.submit(commitOf(1))
	if far.Sync(t.Context()); !far.has(1) {
		t.Error("after a sync the node lacks a block that was final before")
	}
	owner.submit(bond.Issue{To: bond.AccountOf(far.account), Amount: 1e16})
	far.submit(bond.PostBond{Amount: 1e16})
}

func TestAFalseVoteDelaysOneSync(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	owner := c.nodes[0]
	n := c.admit(owner, bond.RoleMember)
	n.start()
	c.agree(owner, n)
	owner.signer.mu.Lock()
	owner.signer.set(signRecord{Height: 1 << 40, Step: stepPrecommit})
	owner.signer.mu.Unlock()

	eventually(t, "the vote is heard", func() bool {
		n.Sync(t.Context())
		return len(n.syncs.owed) > 0
	})
	if reached := n.poll(t.Context()); len(reached) > 0 {
		t.Errorf("it would wait again, for %v", reached)
	}
	n.syncs.owed[owner.peer] = promise{n.Head().Height, time.Now()}
	if n.poll(t.Context()); len(n.syncs.owed) > 0 {
		t.Error("a validator whose block came late is still not believed")
	}
}

func TestWhatASignatureMayHaveMadeFinal(t *testing.T) {
	for _, c := range []struct {
		last signRecord
		want bond.Height
	}{
		{signRecord{}, 0},
		{signRecord{Height: 9, Step: stepPropose}, 8},
		{signRecord{Height: 9, Step: stepPrevote}, 8},
		{signRecord{Height: 9, Step: stepPrecommit}, 9},
		{signRecord{Height: 9, Round: 1, Step: stepPrevote}, 9},
		{floor(9), 0},
		{floor(unknownHeight), 0},
	} {
		s, err := openSigner(t.TempDir(), seededKey("validator"), time.Now)
		check(t, err)
		if s.set(c.last); s.reached() != c.want {
			t.Errorf("after %+v it reached %d, want %d", c.last, s.reached(), c.want)
		}
	}
}
