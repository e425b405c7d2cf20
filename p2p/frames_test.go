package p2p

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"testing"
	"testing/iotest"

	"github.com/libp2p/go-libp2p/core/network"
)

type readerStream struct {
	network.Stream
	r io.Reader
}

func (s readerStream) Read(p []byte) (int, error) { return s.r.Read(p) }
func (readerStream) Reset() error                 { return nil }

func FuzzShortFrames(f *testing.F) {
	const limit = 200
	frame := func(size int) []byte {
		return append(binary.AppendUvarint(nil, uint64(size)), bytes.Repeat([]byte{0xff}, size)...)
	}
	f.Add(bytes.Join([][]byte{frame(0), frame(limit), frame(3)}, nil))
	f.Add(append(frame(limit), frame(limit+1)...))
	f.Add(bytes.Repeat([]byte{0x80}, 20))
	f.Fuzz(func(t *testing.T, data []byte) {
		long := false
		for rest := data; !long; {
			size, used := binary.Uvarint(rest)
			if long = used < 0 || size > limit; used <= 0 || size > uint64(len(rest)-used) {
				break
			}
			rest = rest[used+int(size):]
		}
		for _, r := range []io.Reader{bytes.NewReader(data), iotest.OneByteReader(bytes.NewReader(data))} {
			got, err := io.ReadAll(&shortFrames{Stream: readerStream{r: r}, limit: limit})
			if long != errors.Is(err, errLongFrame) || !long && !bytes.Equal(got, data) {
				t.Fatalf("read %d of %d bytes, with %v; one is too long: %v", len(got), len(data), err, long)
			}
		}
	})
}
