package peering

import (
	"context"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/meter"
)

const (
	// maxReaders bounds the peers whose accounts are remembered.
	maxReaders = 4096
	// headBytes of a holder's stream neither yield nor make repair yield. An audit is over by then.
	headBytes = 4 << 20
)

// toll is called before a block of that size is announced to a reader, while
// its error can still be the answer. The bytes are counted as they leave.
type toll func(ctx context.Context, size int) (*meter.Parcel, error)

// uploadToll is the toll of a holder that takes this node's upload.
func (s *Service) uploadToll(ctx context.Context, size int) (*meter.Parcel, error) {
	return s.meter.Awaited().Reserve(ctx, int64(size))
}

// tollFor returns the toll of one stream on which a member's node reads from root.
// No peer says what it reads for, or a liar could choose whom to lie to.
func (s *Service) tollFor(p peer.ID, root cid.Cid) toll {
	uploaded, sent := s.wanted.has(root), int64(0)
	purpose := sync.OnceValue(func() meter.Reader {
		if !uploaded && !s.wanted.has(root) && s.repairs(p, root) {
			return s.meter.Repairer()
		}
		return s.meter.Awaited()
	})
	return func(ctx context.Context, size int) (*meter.Parcel, error) {
		reader := s.readerOf(p)
		if sent += int64(size); sent > headBytes && reader == s.meter.Holder() {
			reader = purpose()
		}
		return reader.Reserve(ctx, int64(size))
	}
}

// readers remembers what each peer reads as, for one block of the ledger.
type readers struct {
	mu     sync.Mutex
	height bond.Height
	known  map[peer.ID]meter.Reader
}

func (s *Service) readerOf(p peer.ID) meter.Reader {
	r := &s.readers
	r.mu.Lock()
	defer r.mu.Unlock()
	if height := s.ledger.Head().Height; height != r.height || r.known == nil || len(r.known) == maxReaders {
		r.height, r.known = height, map[peer.ID]meter.Reader{}
	}
	reader, known := r.known[p]
	if !known {
		reader = s.identify(s.ledger.View(), p)
		r.known[p] = reader
	}
	return reader
}

// identify goes by the peer alone and not by what it asks for, so that a copy,
// an audit and a witness's probe are all free, and cannot be told apart.
func (s *Service) identify(view bond.View, p peer.ID) meter.Reader {
	if m, err := view.MemberByNode(p); err == nil && m.Role == bond.RoleMember {
		return s.meter.Account(m.Account)
	} else if err == nil {
		return s.meter.Holder()
	}
	if registered, err := view.IPFSPeer(p); err == nil && registered.Reader {
		return s.meter.Account(registered.Account)
	}
	return s.meter.Anonymous()
}
