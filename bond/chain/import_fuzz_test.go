package chain

import (
	"bytes"
	"fmt"
	"maps"
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cosmos/iavl"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// A peer's nodes are refused as corrupt, or else give the very state that was signed.
func FuzzImportTree(f *testing.F) {
	source, want := newTree(treeDB{dbm.NewMemDB()}, 0), map[string]string{}
	for n := range 7 {
		key, value := fmt.Sprint("key ", n*3%7), fmt.Sprint(n)
		want[key] = value
		_, err := source.Set([]byte(key), []byte(value))
		check(f, err)
		_, _, err = source.SaveVersion()
		check(f, err)
	}
	var honest []treeNode
	check(f, exportTree(source.ImmutableTree, func(chunk []treeNode) error {
		honest = append(honest, chunk...)
		return nil
	}))
	whole := codec.Encode(honest)
	f.Add(whole)
	for i := range honest {
		f.Add(codec.Encode(honest[:i]))
		for _, forge := range []func(*treeNode){
			func(n *treeNode) { n.Height++ },
			func(n *treeNode) { n.Height = -128 },
			func(n *treeNode) { n.Version-- },
			func(n *treeNode) { n.Version = 1 << 62 },
			func(n *treeNode) { n.Key = []byte("forged") },
			func(n *treeNode) { n.Value = []byte{} },
		} {
			nodes := append([]treeNode{}, honest...)
			forge(&nodes[i])
			f.Add(codec.Encode(nodes))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		nodes, err := codec.Decode[[]treeNode](data)
		if err != nil {
			return
		}
		db := treeDB{dbm.NewMemDB()}
		err = importTree(db, source.Version(), source.Hash(), func(add func([]treeNode) error) error { return add(nodes) })
		if fault.Of(err) == fault.Corrupt && !bytes.Equal(data, whole) {
			return
		}
		check(t, err)
		imported := newTree(db, 0)
		_, err = imported.Load()
		check(t, err)
		if got := lookUpAll(t, imported.ImmutableTree); !maps.Equal(got, want) {
			t.Fatalf("%+v gives the state %q", nodes, got)
		}
	})
}

// lookUpAll gets each key from the root, by the inner keys that no hash covers.
func lookUpAll(t *testing.T, tree *iavl.ImmutableTree) map[string]string {
	found := map[string]string{}
	check(t, scan(tree, nil, nil, func(key, _ []byte) bool {
		value, err := tree.Get(key)
		check(t, err)
		found[string(key)] = string(value)
		return true
	}))
	return found
}

func TestImportHoldsFewLargeLeaves(t *testing.T) {
	leaf := []treeNode{{Version: 1, Key: []byte("key"), Value: make([]byte, maxFrameBytes-64)}}
	taken := 0
	err := importTree(treeDB{dbm.NewMemDB()}, 1, nil, func(add func([]treeNode) error) error {
		for ; ; taken++ {
			if err := add(leaf); err != nil {
				return err
			}
		}
	})
	if fault.Of(err) != fault.Corrupt || taken > 4 {
		t.Fatalf("it held %d leaves of a frame each, then: %v", taken, err)
	}
}
