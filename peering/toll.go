package peering

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"
)

// toll is called before a block of that size leaves for a reader. It may wait
// for bandwidth, and its error refuses the block.
type toll func(ctx context.Context, size int) error

func noToll(context.Context, int) error { return nil }

// tollFor returns the toll of a member's node or an IPFS client.
func (s *Service) tollFor(peer.ID) toll { return noToll }
