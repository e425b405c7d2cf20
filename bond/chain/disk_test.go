package chain

import (
	"path/filepath"
	"slices"
	"testing"
)

func TestOfflineLeavesTheDatabaseAsItIs(t *testing.T) {
	t.Parallel()
	n := grown(t, 1).nodes[0]
	n.submit(commitOf(1))
	height := n.Head().Height
	n.stop()
	files := func() []string {
		paths, err := filepath.Glob(filepath.Join(n.cfg.Dir, "copy-*/data.db/*"))
		check(t, err)
		return paths
	}
	before, cfg := files(), n.cfg
	cfg.Offline = true
	c, err := Open(cfg)
	check(t, err)
	if got := c.Head().Height; got < height {
		t.Errorf("it is at block %d, and was at %d", got, height)
	}
	if c.Run(t.Context(), nil) == nil {
		t.Error("an offline ledger ran")
	}
	check(t, c.Close())
	if after := files(); !slices.Equal(before, after) {
		t.Errorf("reading made %v of %v", after, before)
	}
}
