package peering

import (
	"bufio"
	"bytes"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/codec/codectest"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// helloCID is that of the raw block "hello".
var helloCID = cid.MustParse("bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq")

func FuzzMessages(f *testing.F) {
	codectest.Fuzz(f,
		codectest.Of(opening{Root: helloCID}, nil),
		codectest.Of(request{Block: helloCID.Bytes(), Have: 1, Verdict: &verdict{}}, nil),
		codectest.Of(offer{Serial: 1, CID: helloCID, Height: 2, Liaison: []byte("peer")}, nil),
		codectest.Of(alert{Root: helloCID, Block: helloCID}, nil),
		codectest.Of(query{}, nil),
		codectest.Of(located{}, nil),
		codectest.Of(inquiry{}, nil),
		codectest.Of(progressReport{}, nil),
		codectest.Of(cas.Place{Root: cas.Object{CID: helloCID, Size: 5}, CID: helloCID, Length: 5}, nil),
		codectest.Of(fault.ToWire(fault.Refused.Errorf("no")), func(_ *testing.T, w fault.Wire) { _ = w.Err() }),
	)
}

func FuzzBlockAnswer(f *testing.F) {
	f.Add(append([]byte{answerBlock + 5}, "hello"...))
	f.Add([]byte{answerRefused, 1, 0xa0})
	f.Fuzz(func(t *testing.T, answer []byte) {
		c := &stream.Conn{R: bufio.NewReader(bytes.NewReader(answer)), MaxMessage: 4 << 10}
		if _, err := receiveBlock(c, helloCID); err == nil && !bytes.Contains(answer, []byte("hello")) {
			t.Fatalf("%q is taken for the block", answer)
		}
	})
}
