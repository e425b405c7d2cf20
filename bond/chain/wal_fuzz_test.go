package chain

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/types"
)

// Whatever a crash left, resetWAL gives a whole log with the messages that could be read before.
func FuzzWAL(f *testing.F) {
	const height, frameHeader = 7, 8
	encode := func(msg consensus.WALMessage) []byte {
		var frame bytes.Buffer
		check(f, consensus.NewWALEncoder(&frame).Encode(&consensus.TimedWALMessage{Time: time.Unix(1, 0), Msg: msg}))
		return frame.Bytes()
	}
	mark, next := encode(consensus.EndHeightMessage{Height: height}), encode(consensus.EndHeightMessage{Height: height + 1})
	step := encode(types.EventDataRoundState{Height: height + 1, Step: "RoundStepPropose"})
	f.Add(slices.Concat(mark, step), step[frameHeader:])
	f.Add(slices.Concat(mark, step, step[:len(step)-3]), []byte{})
	f.Add(slices.Concat(mark, step), next[frameHeader:])
	f.Add(step, []byte{})
	f.Add(slices.Concat(mark, bytes.Repeat([]byte{0xff}, frameHeader)), []byte{})
	f.Fuzz(func(t *testing.T, start, last []byte) {
		log := slices.Clone(start)
		if len(last) > 0 { // framed here, since no mutation would get past a checksum
			log = binary.BigEndian.AppendUint32(log, crc32.Checksum(last, crc32.MakeTable(crc32.Castagnoli)))
			log = append(binary.BigEndian.AppendUint32(log, uint32(len(last))), last...)
		}
		path := filepath.Join(t.TempDir(), "wal")
		check(t, os.WriteFile(path, log, 0o600))
		read := func() ([]byte, bool) {
			var round bytes.Buffer
			whole, err := readRound(path, height, consensus.NewWALEncoder(&round).Encode)
			check(t, err)
			return round.Bytes(), whole
		}
		before, _ := read()
		check(t, resetWAL(path, height))
		if after, whole := read(); !whole || !bytes.Equal(after, before) {
			t.Fatalf("%x had the round %x, and now has %x (whole: %t)", log, before, after, whole)
		}
	})
}
