package peering

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/bond"
)

func TestAuditFollowsTheLinksOfAGraph(t *testing.T) {
	w := newWorld(t, 2)
	auditor, holder := w.providers[0], w.providers[1]
	leaf := blockOf(t, cid.Raw, multihash.SHA2_256, random(1, 10_000))
	graph := auditor.putGraph(2, leaf, folderOf(t, multihash.SHA2_256, leaf, "a")) // every path ends at the leaf
	m, _ := auditor.record(holder)
	r := &record{suspects: map[bond.Serial]*suspect{}}
	eventually(t, "an audit passes", func() bool {
		auditor.audit(t.Context(), m, r)
		return r.clean > 0
	})
	if last, err := auditor.sample(t.Context(), holder.self, graph.CID, cid.Undef); err != nil || last != leaf.Cid() {
		t.Fatalf("a sample ended at %s: %v", last, err)
	}

	packs, err := filepath.Glob(filepath.Join(holder.dir, "packs", "*"))
	ok(t, err)
	pack, err := os.ReadFile(packs[0])
	ok(t, err)
	flip(t, packs[0], int64(bytes.Index(pack, leaf.RawData())))
	auditor.audit(t.Context(), m, r)
	if r.clean > 0 || r.last.Root != graph.CID || r.last.Block != leaf.Cid() {
		t.Fatalf("after the loss of a leaf, the record is %+v", r)
	}
}
