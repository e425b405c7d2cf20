package peering

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/meter"
	"github.com/surety-store/surety/internal/stream"
)

// idleTimeout is how long a sender waits on a downloader, whose reader may
// have paused. The downloader opens a new stream when it goes on.
const idleTimeout = 5 * time.Minute

// opening starts a blocks stream: the blocks asked for belong to Root.
type opening struct {
	Root cid.Cid `cbor:"1,keyasint"`
}

// request is a frame from the side that receives blocks. One that names a
// block is answered, in order, by a varint: one of the answers below, or
// answerBlock plus the block's length, and then its bytes. Only uploads use the rest.
type request struct {
	Block   []byte   `cbor:"1,keyasint,omitempty"`
	Have    int64    `cbor:"2,keyasint,omitempty"` // bytes stored so far
	Verdict *verdict `cbor:"3,keyasint,omitempty"`
}

const (
	answerMissing = iota // "I don't have it"
	answerRefused        // followed by a denial
	answerBlock
)

// denial says why a peer gives no block or place. One for a blacklist is about
// that block alone; any other ends the stream.
type denial struct {
	fault.Wire
	Listed *ListedError `cbor:"3,keyasint,omitempty"`
}

// verdict ends an upload.
type verdict struct {
	Err fault.Wire `cbor:"1,keyasint"`
}

// A Sender puts a block, which the store has just checked, on the wire.
type Sender interface {
	// Send writes exactly len(data) bytes to w. It may not keep or change data.
	Send(w io.Writer, to peer.ID, id cid.Cid, data []byte) error
}

type plainSender struct{}

func (plainSender) Send(w io.Writer, _ peer.ID, _ cid.Cid, data []byte) error {
	_, err := w.Write(data)
	return err
}

func (s *Service) handleBlocks(ctx context.Context, c *stream.Conn) error {
	open, err := stream.Receive[opening](c)
	if err != nil {
		return err
	}
	c.Timeout = idleTimeout
	s.cache.touch(cacheName{file: open.Root})
	if _, err = s.serve(ctx, c, open.Root, s.guard(c.Peer), s.tollFor(c.Peer, open.Root), nil); errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// guard returns a check that p may still have files from this node. It reads
// the ledger once for each block of the ledger.
func (s *Service) guard(p peer.ID) func() error {
	var refusal error
	checkedAt := bond.Height(-1)
	return func() error {
		if height := s.ledger.Head().Height; height != checkedAt {
			view := s.ledger.View()
			refusal, checkedAt = cmp.Or(view.Permits(p, bond.RequestFiles), view.Permits(s.self, bond.ProvideFiles)), height
		}
		return refusal
	}
}

// serve answers requests for blocks of root until the stream or a verdict
// ends them. A root that this channel may not see looks like an absent one.
func (s *Service) serve(ctx context.Context, c *stream.Conn, root cid.Cid, guard func() error, pay toll, have func(int64)) (verdict, error) {
	blocks, err := s.supplyFor(c.Peer, root)
	if err != nil {
		return verdict{}, err
	}
	defer blocks.close()
	damaged := false
	for {
		if c.R.Buffered() == 0 {
			if err := c.W.Flush(); err != nil {
				return verdict{}, stream.Error(err)
			}
		}
		req, err := stream.Receive[request](c)
		switch {
		case err != nil:
			return verdict{}, err
		case req.Verdict != nil:
			return *req.Verdict, nil
		case req.Block == nil:
			if have != nil {
				have(req.Have)
			}
			continue
		}
		id, err := cid.Cast(req.Block)
		if err != nil {
			return verdict{}, stream.Error(err)
		}
		block, missing := cas.Block{}, error(fault.NotFound)
		refusal := guard()
		if refusal == nil {
			refusal = s.lists.withheld(ctx, blocks.reader != nil, root, id)
		}
		if entry := listed(refusal); entry != nil {
			if err := errors.Join(c.W.WriteByte(answerRefused), stream.Send(c, denial{Wire: fault.Wire{Kind: fault.Refused}, Listed: entry})); err != nil {
				return verdict{}, stream.Error(err)
			}
			continue
		}
		if refusal == nil {
			block, missing = blocks.block(ctx, c, id)
		}
		var paid *meter.Parcel
		if errors.Is(missing, fault.Unavailable) { // an outage is not a loss
			refusal = fault.Unavailable.Errorf("it cannot reach its store now")
		} else if missing == nil {
			if paid, refusal = pay(ctx, len(block.Bytes())); refusal != nil {
				block.Release()
			}
		}
		if refusal != nil {
			err := errors.Join(c.W.WriteByte(answerRefused), stream.Send(c, fault.ToWire(refusal)))
			c.Drain(maxWindow) // a reset now would take the reason with it
			return verdict{}, err
		}
		if missing == nil {
			err = s.sendBlock(c.W, c.Peer, id, block, paid, answerHeader)
		} else {
			err = c.W.WriteByte(answerMissing)
		}
		if err != nil {
			return verdict{}, stream.Error(err)
		}
		if errors.Is(missing, fault.Corrupt) && !damaged {
			damaged = true
			s.log.Warn("withheld a block that is damaged or has changed", "root", root, "err", missing)
		}
	}
}

func answerHeader(size int) []byte { return binary.AppendUvarint(nil, answerBlock+uint64(size)) }

// sendBlock is where every block leaves for a peer, in any protocol.
func (s *Service) sendBlock(w io.Writer, to peer.ID, id cid.Cid, block cas.Block, paid *meter.Parcel, header func(size int) []byte) error {
	defer block.Release()
	defer paid.Close()
	data := block.Bytes()
	if _, err := w.Write(header(len(data))); err != nil {
		return err
	}
	return s.sender.Send(paid.To(w), to, id, data)
}

// receiveBlock reads the answer to a request for id. The error is NotFound if
// the peer lacks the block, a ListedError if it withholds it, and Corrupt only if all of it came and was wrong.
func receiveBlock(c *stream.Conn, id cid.Cid) (cas.Block, error) {
	n, err := binary.ReadUvarint(c.R)
	switch {
	case err != nil:
		return cas.Block{}, stream.Error(err)
	case n == answerMissing:
		return cas.Block{}, fault.NotFound
	case n == answerRefused:
		reason, err := stream.Receive[denial](c)
		if err == nil && reason.Listed != nil {
			return cas.Block{}, reason.Listed.heard()
		}
		if reason.Kind == fault.Unavailable {
			return cas.Block{}, reason.Err()
		}
		return cas.Block{}, cmp.Or(err, fault.Refused.Errorf("it refuses: %v", reason.Err()))
	case n-answerBlock > cas.MaxBlockSize:
		return cas.Block{}, fault.Unavailable.Errorf("it announced a block of %d bytes, over the limit of %d", n-answerBlock, cas.MaxBlockSize)
	}
	data := cas.Buffer(int(n - answerBlock))
	if _, err := io.ReadFull(c.R, data); err != nil {
		return cas.Block{}, stream.Error(err)
	}
	return cas.Verify(id, data)
}
