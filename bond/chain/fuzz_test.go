package chain

import (
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec/codectest"
)

func FuzzMessages(f *testing.F) {
	codectest.Fuzz(f,
		codectest.Of(position{}, nil),
		codectest.Of(historyRequest{}, nil),
		codectest.Of(snapshotRequest{}, nil),
		codectest.Of([]treeNode{{}}, nil),
		codectest.Of(charter{Number: 1, Endings: []ending{{}}}, nil),
		codectest.Of(historyBlock{}, func(_ *testing.T, b historyBlock) { _, _, _, _ = b.parse() }),
		codectest.Of(snapshotHead{}, func(_ *testing.T, head snapshotHead) { _, _ = parseTail(head) }),
		codectest.Of([]byte{0x0a, 0x00}, func(_ *testing.T, raw []byte) { _, _ = parseLandmark(raw) }),
		codectest.Of(Recovery{0xa0}, func(t *testing.T, r Recovery) {
			if _, err := readEra(bond.Genesis{Owner: bond.Account{9}}, r); err == nil && len(r) > 0 {
				t.Fatalf("a forged recovery passes: %x", r)
			}
		}),
	)
}
