package peering

import (
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// supply is where the blocks for one stream come from. With neither field, there are none.
type supply struct {
	reader   *cas.Reader
	arriving *cas.Arriving
	open     func() (*cas.Reader, error)
}

// supplyFor opens root for p, or lets a fellow holder follow its upload.
func (s *Service) supplyFor(p peer.ID, root cid.Cid) (*supply, error) {
	arriving := s.store.Arriving(root, s.channel) // first, so that a fetch cannot end unseen
	b := &supply{open: func() (*cas.Reader, error) { return s.store.Reader(root, s.channel) }}
	err := b.reopen()
	if b.reader == nil && arriving != nil && s.mayFollow(p, root) {
		b.arriving = arriving
	}
	return b, err
}

// mayFollow reports whether p is to hold a pending object. A node with a
// blacklist of its own passes on nothing before it has screened all of it.
func (s *Service) mayFollow(p peer.ID, root cid.Cid) bool {
	all, _ := s.ledger.View().ByCID(root) // with none, no one may
	return s.lists.now().own.empty() && slices.ContainsFunc(all, func(c bond.Commitment) bool {
		return c.Pending() && slices.Contains(s.holdersOf(c), p)
	})
}

func (b *supply) reopen() (err error) {
	if b.reader, err = b.open(); errors.Is(err, fault.NotFound) {
		return nil
	}
	return err
}

// block waits for a block that is still to arrive, with c flushed.
func (b *supply) block(ctx context.Context, c *stream.Conn, id cid.Cid) (cas.Block, error) {
	for b.arriving != nil {
		block, later := b.arriving.Block(id)
		if later == nil {
			return block, nil
		} else if c.W.Flush() != nil {
			return cas.Block{}, fault.NotFound // the answer fails too
		}
		select {
		case <-later:
		case <-ctx.Done():
			return cas.Block{}, fault.NotFound
		}
		select {
		case <-b.arriving.Ended():
			b.arriving, _ = nil, b.reopen() // what cannot be opened is missing
		default:
		}
	}
	if b.reader == nil {
		return cas.Block{}, fault.NotFound
	}
	return b.reader.Block(id)
}

func (b *supply) close() {
	if b.reader != nil {
		_ = b.reader.Close() // it was only read
	}
}
