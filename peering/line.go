package peering

import (
	"context"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/stream"
)

// line is a way to ask one source for blocks. One goroutine may Ask while
// another receives, in the order of asking.
type line interface {
	Ask(...cid.Cid) error
	// Receive fails as receiveBlock does.
	Receive(cid.Cid) (cas.Block, error)
	Close()
}

// dial returns a line that ends with ctx, in whichever protocol src speaks.
func (s *Service) dial(ctx context.Context, src source) (line, error) {
	if src.conn != nil {
		stop := context.AfterFunc(ctx, src.conn.Pause)
		return streamLine{src.conn, func() { stop() }}, nil
	}
	if src.trial != nil {
		return s.dialIPFS(ctx, *src.trial)
	}
	if p, ok := s.answeredFor(src.peer); ok {
		return s.dialIPFS(ctx, addrInfoOf(p))
	}
	c, done, err := stream.Dial(ctx, s.net, src.peer, blocksProtocol)
	if err != nil {
		return nil, err
	}
	l := streamLine{c, func() {
		c.Reset() // a liar's blocks in flight stop here
		done()
	}}
	if err := stream.Send(c, opening{src.root}); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// streamLine is a line to a member's node.
type streamLine struct {
	conn  *stream.Conn
	close func()
}

func (l streamLine) Ask(ids ...cid.Cid) error {
	requests := make([]request, len(ids))
	for i, id := range ids {
		requests[i].Block = id.Bytes()
	}
	return stream.Send(l.conn, requests...)
}

func (l streamLine) Receive(id cid.Cid) (cas.Block, error) { return receiveBlock(l.conn, id) }

func (l streamLine) Close() { l.close() }
