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

	// An audit that is answered late judges nothing, and the holder mends meanwhile.
	eventually(t, "an audit fails", func() bool {
		packs, err := filepath.Glob(filepath.Join(holder.dir, "packs", "*"))
		ok(t, err)
		for _, path := range packs {
			pack, _ := os.ReadFile(path) // it may have been replaced
			if at := bytes.Index(pack, leaf.RawData()); at >= 0 {
				flip(t, path, int64(at))
			}
		}
		auditor.audit(t.Context(), m, r)
		return r.clean == 0
	})
	if r.last.Root != graph.CID || r.last.Block != leaf.Cid() {
		t.Fatalf("after the loss of a leaf, the record is %+v", r)
	}
}
