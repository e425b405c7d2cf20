package chain

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

func warns(n *node, text string) bool {
	return slices.ContainsFunc(n.Warnings(), func(w string) bool { return strings.Contains(w, text) })
}

func (n *node) base() bond.Height { return bond.Height(n.tip.Load().replica.disk.blocks.Base()) }

func TestPruningAndSnapshots(t *testing.T) {
	t.Parallel()
	c := newCluster(t, t.TempDir(), time.Now())
	c.genesis.Settings.KeepBlocks = 100
	c.nodes[0].cfg.Genesis = c.genesis
	owner := c.grow(1).nodes[0]
	away, late := c.admit(owner, bond.RoleMember), c.admit(owner, bond.RoleMember)
	away.start()
	c.agree(owner, away)
	away.stop()

	// The validators change, and all blocks of that are pruned.
	heir := c.addProvider()
	owner.submit(bond.Remove{Account: bond.AccountOf(owner.account)})
	changed := owner.Head().Height + 2
	for i := 0; heir.base() <= changed || owner.base() <= changed; i++ {
		heir.submit(commitOf(i))
	}
	c.agree(heir, owner)
	if kept := owner.Head().Height - owner.base() + 1; kept < 100 || kept > 100+minPruned {
		t.Errorf("%d blocks are kept", kept)
	}
	if _, err := owner.disk.consensus.LoadValidators(2); err == nil || owner.disk.blocks.LoadBlockMeta(2) != nil {
		t.Error("the header or the validators of block 2 are still there")
	}

	// The ledger is halted, and only a plain member has it.
	heir.stop()
	away.open()
	before, updates := away.View(), away.Watch(t.Context())
	away.run()
	late.start()
	for _, n := range []*node{away, late} {
		check(t, n.WaitHeight(within(t, patience), owner.Head().Height))
		if !n.has(0) || n.base() <= changed {
			t.Fatalf("a node has the blocks from %d, and lacks a commitment or a snapshot", n.base())
		}
	}
	if u := <-updates; !u.Gap {
		t.Errorf("the first update after a snapshot is %+v", u)
	}
	if members, err := before.Members(); err != nil || len(members) != 3 {
		t.Errorf("a view from before the snapshot has %d members, %v", len(members), err)
	}

	// A snapshot of a snapshot is checked from the genesis.
	heir.start()
	last := c.admit(heir, bond.RoleMember)
	last.cfg.Trust.Hash, last.hints[0] = nil, late.peer
	last.start()
	last.submit(commitOf(-1))
	away.stop()
	away.start()
	c.agree(c.nodes...)
	if copies, err := away.copies(); err != nil || len(copies) != 1 {
		t.Errorf("copies %v are left, %v", copies, err)
	}
}

// parcel is a snapshot taken apart.
type parcel struct {
	head      snapshotHead
	landmarks [][]byte
	nodes     []treeNode
}

func unpack(t *testing.T, data []byte) (p parcel) {
	r := bufio.NewReader(bytes.NewReader(data))
	var err error
	p.head, err = codec.Read[snapshotHead](r, maxFrameBytes)
	check(t, errors.Join(err, p.head.Err.Err()))
	for {
		raw, err := codec.Read[[]byte](r, maxFrameBytes)
		if check(t, err); len(raw) == 0 {
			break
		}
		p.landmarks = append(p.landmarks, raw)
	}
	p.nodes, err = codec.Read[[]treeNode](r, maxFrameBytes)
	check(t, err)
	return p
}

func (p parcel) pack(t *testing.T) io.Reader {
	var w bytes.Buffer
	check(t, codec.Write(&w, p.head))
	for _, raw := range append(p.landmarks, nil) {
		check(t, codec.Write(&w, raw))
	}
	check(t, errors.Join(codec.Write(&w, p.nodes), codec.Write(&w, []treeNode{})))
	return &w
}

func TestForgedSnapshotsLeaveNothing(t *testing.T) {
	t.Parallel()
	c := grown(t, 2)
	owner := c.nodes[0]
	n := c.admit(owner, bond.RoleMember)
	c.agree(c.nodes[:2]...)
	var good bytes.Buffer
	check(t, owner.export(t.Context(), &good, "", snapshotRequest{owner.era.Load().chainID}))
	n.open()
	refused := func(name string, r io.Reader) error {
		_, err := n.receive(r, n.era.Load())
		if _, left := os.Stat(filepath.Join(n.cfg.Dir, incomingDir)); err == nil || left == nil {
			t.Fatalf("a snapshot with %s gave %v, and its folder %v", name, err, left)
		}
		return err
	}
	resign := func(p *parcel, edit func(*cmtproto.Commit)) {
		var commit cmtproto.Commit
		check(t, commit.Unmarshal(p.head.Blocks[1].Commit))
		edit(&commit)
		p.head.Blocks[1].Commit, _ = commit.Marshal()
	}
	for name, forge := range map[string]func(*parcel){
		"another value":      func(p *parcel) { p.nodes[0].Value[0]++ },
		"another key":        func(p *parcel) { p.nodes[0].Key[0]++ },
		"another version":    func(p *parcel) { p.nodes[0].Version = 1 + p.nodes[0].Version%2 },
		"no root":            func(p *parcel) { p.nodes = p.nodes[:len(p.nodes)-1] },
		"only leaves":        func(p *parcel) { p.nodes = slices.Repeat(p.nodes[:1], 1000) },
		"no state":           func(p *parcel) { p.nodes = nil },
		"no landmark":        func(p *parcel) { p.landmarks = nil },
		"a landmark twice":   func(p *parcel) { p.landmarks = slices.Repeat(p.landmarks, 2) },
		"a torn landmark":    func(p *parcel) { p.landmarks[0] = p.landmarks[0][:99] },
		"one block twice":    func(p *parcel) { p.head.Blocks[0] = p.head.Blocks[1] },
		"no validators":      func(p *parcel) { p.head.Validators[2] = nil },
		"a wrong signature":  func(p *parcel) { resign(p, func(c *cmtproto.Commit) { c.Signatures[0].Signature[0]++ }) },
		"a wrong spare vote": func(p *parcel) { resign(p, func(c *cmtproto.Commit) { c.Signatures[1] = c.Signatures[0] }) },
	} {
		p := unpack(t, good.Bytes())
		forge(&p)
		if err := refused(name, p.pack(t)); fault.Of(err) != fault.Corrupt {
			t.Errorf("a snapshot with %s gave %v", name, err)
		}
	}
	for cut := good.Len() - 1; cut > 0; cut -= good.Len() / 8 {
		_ = refused("its end cut off", bytes.NewReader(good.Bytes()[:cut]))
	}

	// The hash does not cover the keys of inner nodes, so they must not be believed.
	p := unpack(t, good.Bytes())
	p.nodes[len(p.nodes)-1].Key = []byte{0}
	_, err := n.receive(p.pack(t), n.era.Load())
	check(t, err)
	// A crash at this point leaves a whole copy that is not in force.
	n.stop()
	if n.open(); !n.restoring() {
		t.Fatal("a copy that was never installed is in force")
	}
	_, err = n.receive(p.pack(t), n.era.Load())
	check(t, errors.Join(err, n.install()))
	if _, err := n.View().MemberByNode(owner.peer); err != nil {
		t.Fatal(err)
	}
	n.run()
	n.submit(commitOf(1))
}

func TestEvidenceFromBeforeASnapshot(t *testing.T) {
	t.Parallel()
	c := grown(t, 2)
	owner, cheat := c.nodes[0], c.nodes[1]
	cheat.submit(commitOf(1))
	height := int64(cheat.Head().Height)
	n := c.admit(owner, bond.RoleMember)
	n.start()
	c.agree(c.nodes...)
	n.stop()
	n.open()
	var e engine
	check(t, e.open(t.Context(), n.Chain))
	defer e.close()

	set, err := owner.disk.consensus.LoadValidators(height)
	check(t, err)
	key := cmted.PrivKey(cheat.cfg.Validator)
	vote := func(b byte) *types.Vote {
		hash := bytes.Repeat([]byte{b}, 32)
		v := &types.Vote{
			Type: cmtproto.PrevoteType, Height: height, ValidatorAddress: key.PubKey().Address(), ValidatorIndex: 1,
			BlockID: types.BlockID{Hash: hash, PartSetHeader: types.PartSetHeader{Total: 1, Hash: hash}},
		}
		v.Signature, _ = key.Sign(types.VoteSignBytes(e.chainID, v.ToProto()))
		return v
	}
	proof, err := types.NewDuplicateVoteEvidence(vote(1), vote(2), owner.disk.blocks.LoadBlockMeta(height).Header.Time, set)
	check(t, err)
	if e.pool.Pool.CheckEvidence(types.EvidenceList{proof}) == nil {
		t.Fatal("the evidence is not from before the snapshot")
	}
	check(t, e.pool.CheckEvidence(types.EvidenceList{proof}))
	proof.VoteB.Signature[0]++
	if e.pool.CheckEvidence(types.EvidenceList{proof}) == nil {
		t.Fatal("forged evidence passed")
	}
}
