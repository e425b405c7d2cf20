package p2p

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"testing"
)

// counted is a connection on which what is written can be read.
type counted struct {
	net.Conn
	bytes         bytes.Buffer
	reads, writes int
}

func (c *counted) Read(p []byte) (int, error)  { c.reads++; return c.bytes.Read(p) }
func (c *counted) Write(p []byte) (int, error) { c.writes++; return c.bytes.Write(p) }

func TestGathererHoldsNothingBackAndSavesCalls(t *testing.T) {
	const overhead = 22 // of a record
	source, wire := rand.NewChaCha8([32]byte{}), &counted{}
	g, records := &gatherer{Conn: wire}, 0
	var sent []byte
	for _, size := range []int{recordSize + 1, 64 << 10, 64<<10 + 5, 96 << 10, 1 << 20, 3*recordSize - overhead} {
		g.expected.Store(int64(size))
		for left := size; left > 0; left -= recordSize {
			record := make([]byte, min(left, recordSize)+overhead)
			_, _ = source.Read(record)
			if n, err := g.Write(record); n != len(record) || err != nil {
				t.Fatal(n, err)
			}
			sent, records = append(sent, record...), records+1
		}
		if wire.bytes.Len() != len(sent) {
			t.Fatalf("after a message of %d bytes, %d have not left", size, len(sent)-wire.bytes.Len())
		}
	}
	var got bytes.Buffer
	if _, err := io.CopyBuffer(struct{ io.Writer }{&got}, g, make([]byte, recordSize+overhead)); err != nil || !bytes.Equal(got.Bytes(), sent) {
		t.Fatalf("other bytes arrived, or %v", err)
	}
	if wire.writes > records/3 || wire.reads > records/3 {
		t.Errorf("%d records took %d writes and %d reads", records, wire.writes, wire.reads)
	}
	if g.in != nil || g.held != nil {
		t.Error("a buffer was not given back")
	}
}
