package bitswap

import (
	"bytes"
	"io"
	"testing"

	"github.com/ipfs/go-cid"
)

var (
	hello    = []byte("hello")
	helloCID = cid.MustParse("bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq")
)

// blocksIn returns the blocks that arrive whole.
func blocksIn(stream []byte) (blocks [][]byte, _ error) {
	err := listener{
		want:  func(entry) error { return nil },
		lacks: func(cid.Cid) {},
		block: func(r io.Reader, size int) error {
			data := make([]byte, size)
			_, err := io.ReadFull(r, data)
			if err == nil {
				blocks = append(blocks, data)
			}
			return err
		},
	}.listen(bytes.NewReader(stream))
	return blocks, err
}

func TestBlockThatIsCutOffDoesNotArrive(t *testing.T) {
	whole := append(blockHeader(helloCID, len(hello)), hello...)
	if got, err := blocksIn(whole); err != nil || len(got) != 1 || !bytes.Equal(got[0], hello) {
		t.Fatalf("got %q, %v", got, err)
	}
	for n := 1; n < len(whole); n++ {
		if got, err := blocksIn(whole[:n]); err == nil || len(got) > 0 {
			t.Fatalf("of %d bytes: got %q, %v", n, got, err)
		}
	}
}

func FuzzMessages(f *testing.F) {
	f.Add(append(blockHeader(helloCID, len(hello)), hello...))
	f.Add(append(presenceMessage(helloCID, false), messageOf(messageWantlist, appendWant(nil, helloCID, 1))...))
	f.Fuzz(func(t *testing.T, stream []byte) {
		blocks, _ := blocksIn(stream)
		for _, b := range blocks {
			if !bytes.Contains(stream, b) {
				t.Fatalf("block %x was never sent", b)
			}
		}
	})
}
