package chain

import (
	"testing"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/surety-store/surety/bond"
)

func TestHistoryTakesOnlyCommittedBlocks(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	owner := c.nodes[0]
	n := c.admit(owner, bond.RoleMember)
	n.start()
	c.agree(owner, n)
	n.stop()
	owner.submit(commitOf(1))
	c.agree(owner)

	// The node runs with no network, so that blocks come only from this test.
	n.open()
	var e engine
	check(t, e.open(t.Context(), n.Chain))
	check(t, e.consensus.Start())
	defer func() {
		check(t, e.consensus.Stop())
		e.consensus.Wait()
		check(t, e.close())
	}()
	sink := newHistory(n.Chain, &e, nil)
	next := n.Head().Height + 1
	good, err := loadBlock(owner.disk, int64(next))
	check(t, err)
	later, err := loadBlock(owner.disk, int64(next+1))
	check(t, err)
	var commit cmtproto.Commit
	check(t, commit.Unmarshal(good.Commit))
	commit.Signatures[0].Signature[0]++
	forged, err := commit.Marshal()
	check(t, err)

	for name, bad := range map[string]historyBlock{
		"nothing":                {},
		"a torn block":           {good.Block[:len(good.Block)/2], good.Commit},
		"a wrong signature":      {good.Block, forged},
		"another block's commit": {good.Block, later.Commit},
		"a block out of order":   later,
	} {
		if err := sink.ingest(next, bad); err == nil || n.Head().Height >= next {
			t.Fatalf("%s was taken", name)
		}
	}
	check(t, sink.ingest(next, good))
	check(t, sink.ingest(next+1, later))
	if !n.has(1) {
		t.Fatal("the commitment in the fetched blocks is missing")
	}
}
