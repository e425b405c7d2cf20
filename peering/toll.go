package peering

import (
	"context"
	"io"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/meter"
)

// maxReaders bounds the peers whose accounts are remembered.
const maxReaders = 4096

// toll is called before a block of that size is announced to a reader, while
// its error can still be the answer. The bytes are counted as they leave.
type toll func(ctx context.Context, size int) error

func noToll(context.Context, int) error { return nil }

// tollFor returns the toll of a member's node or an IPFS client.
func (s *Service) tollFor(p peer.ID) toll {
	return func(ctx context.Context, size int) error { return s.readerOf(p).Affords(ctx, int64(size)) }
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

// meteredSender counts the blocks of every protocol, and holds them to the node's bandwidth.
type meteredSender struct {
	next    Sender
	service *Service
	life    context.Context
}

func (m meteredSender) Send(w io.Writer, to peer.ID, id cid.Cid, data []byte) error {
	return m.next.Send(meteredWriter{m.life, m.service.readerOf(to), w}, to, id, data)
}

type meteredWriter struct {
	life   context.Context
	reader meter.Reader
	to     io.Writer
}

func (w meteredWriter) Write(p []byte) (int, error) { return w.reader.Write(w.life, w.to, p) }
