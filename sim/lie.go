package sim

import (
	"io"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/peering"
	"github.com/surety-store/surety/sim/internal/cluster"
)

// senderFunc is a peering.Sender made of a function.
type senderFunc func(w io.Writer, to peer.ID, id cid.Cid, data []byte) error

func (f senderFunc) Send(w io.Writer, to peer.ID, id cid.Cid, data []byte) error {
	return f(w, to, id, data)
}

// flipBit makes a node change one bit, which the seed picks, in each block of
// file data that it sends.
func flipBit(seed int64) cluster.Wrap {
	return func(honest peering.Sender) peering.Sender {
		return senderFunc(func(w io.Writer, to peer.ID, id cid.Cid, data []byte) error {
			if id.Type() == cid.Raw && len(data) > 0 {
				data = slices.Clone(data)
				bit := uint64(seed) % uint64(8*len(data))
				data[bit/8] ^= 1 << (bit % 8)
			}
			return honest.Send(w, to, id, data)
		})
	}
}
