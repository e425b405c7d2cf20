package cas

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"testing"

	"github.com/ipfs/go-cid"
)

type packInMemory struct{ *bytes.Reader }

func (packInMemory) Close() error           { return nil }
func (packInMemory) Name() string           { return "pack" }
func (p packInMemory) Size() (int64, error) { return p.Reader.Size(), nil }

// A table is torn, or else it is whole sheets from its offset to the footer.
func FuzzReadTable(f *testing.F) {
	id := cid.MustParse(emptyFolder)
	files := []byte(packMagic + "a small file")
	first := sheet{Root: &rootRecord{Object: Object{CID: id}}, Rows: []row{{CID: wireCID{id}, Value: []byte{1}}}}.encode()
	second := sheet{Rows: []row{{Item: true, CID: wireCID{id}}}}.encode()
	for _, offset := range []int{len(files), len(files) + 1, 0, -1, 1 << 30} {
		f.Add(binary.BigEndian.AppendUint64(slices.Concat(files, first, second), uint64(offset)))
	}
	f.Add(binary.BigEndian.AppendUint64(slices.Concat(files, first, second[:2]), uint64(len(files))))
	f.Add(files[:footerSize])
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, pack []byte) {
		sheets := 0
		for _, err := range readTable(packInMemory{bytes.NewReader(pack)}) {
			if errors.Is(err, errTorn) {
				return
			} else if err != nil {
				t.Fatalf("%x gives %v", pack, err)
			}
			sheets++
		}
		end := len(pack) - footerSize
		table := pack[binary.BigEndian.Uint64(pack[end:]):end]
		for range sheets {
			table = table[4+binary.BigEndian.Uint32(table)+4:]
		}
		if sheets == 0 || len(table) > 0 {
			t.Fatalf("%x passes with %d sheets, and %d bytes unread", pack, sheets, len(table))
		}
	})
}
