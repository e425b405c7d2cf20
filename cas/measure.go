package cas

import (
	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// tally is the totals of a file or tree, repeats counted.
type tally struct{ size, dagSize int64 }

// extent is the totals of a folder, repeats counted.
type extent struct {
	tally
	entries int64
	height  int
}

// measurer holds a folder that is all here to the limits of a tree, and adds up
// its totals. It visits a repeated folder once, however often it counts.
type measurer struct {
	ask asker
	// leaf returns the totals of a file or link, and a negative size for a folder.
	leaf  func(cid.Cid) (tally, error)
	done  func(folder cid.Cid)
	known map[cid.Cid]extent
}

func (m measurer) measure(id cid.Cid, depth int) (extent, error) {
	e, ok := m.known[id]
	if depth+e.height > maxTreeDepth {
		return e, fault.Invalid.Errorf("the tree is deeper than the limit of %d folders", maxTreeDepth)
	}
	if ok {
		return e, nil
	}
	top, err := m.ask.first(id)
	if err != nil {
		return e, err
	}
	entries, own, err := list(m.ask, top)
	if err != nil {
		return e, err
	}
	e.dagSize = own
	for _, entry := range entries {
		var child extent
		if child.tally, err = m.leaf(entry.CID); err != nil {
			return e, err
		}
		if child.size < 0 {
			if child, err = m.measure(entry.CID, depth+1); err != nil {
				return e, err
			}
			e.height = max(e.height, child.height+1)
		}
		e.size, e.dagSize, e.entries = e.size+child.size, e.dagSize+child.dagSize, e.entries+child.entries+1
		if e.entries > maxTreeEntries || e.dagSize > unixfs.MaxSize {
			return e, tooLarge()
		}
	}
	m.done(id)
	m.known[id] = e
	return e, nil
}

// measureInGraph returns the totals of a file or folder of a graph, whose own
// sizes count no repeats. It takes the size of each file from its first block.
func measureInGraph(ask asker, id cid.Cid) (extent, error) {
	seen := map[shortID]tally{}
	leaf := func(id cid.Cid) (tally, error) {
		key := shorten(id)
		if t, ok := seen[key]; ok {
			return t, nil
		}
		b, err := ask.first(id)
		if err != nil {
			return tally{}, err
		}
		t := tally{b.Size, b.Size}
		if b.Release(); b.IsDir() {
			t.size = -1
		}
		seen[key] = t
		return t, nil
	}
	if t, err := leaf(id); err != nil || t.size >= 0 {
		return extent{tally: t}, err
	}
	return measurer{ask: ask, leaf: leaf, done: func(cid.Cid) {}, known: map[cid.Cid]extent{}}.measure(id, 1)
}

func tooLarge() error {
	return fault.Invalid.Errorf("the tree is over the limit of %d entries or %d bytes, repeats counted",
		maxTreeEntries, int64(unixfs.MaxSize))
}
