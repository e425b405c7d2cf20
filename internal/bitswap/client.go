package bitswap

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

const (
	// maxReading is how many blocks are read at once, each from its own stream.
	maxReading = 8
	// After a silence of askAgain, a want is taken for lost. Kubo drops answers that it fails to send.
	askAgain = 5 * time.Second
	// maxSilence is how long a peer that owes blocks may send none. The true
	// answers around a lie get as long: a witness that is sent to a block that
	// was only late finds nothing wrong.
	maxSilence = 20 * time.Second
	// lookEvery is how often a silence is measured.
	lookEvery = 250 * time.Millisecond
)

// Client takes blocks from one peer.
//
// Bitswap names no block that it sends, so a lie is a block that was never
// asked for. But an honest peer may answer a want twice, or days later, and
// remembers wants across the asker's restart. So each Client has a peer ID of
// its own, and keeps the hash of all that it asks for: whatever else arrives
// cannot be an answer to anything.
type Client struct {
	host    *p2p.Host
	life    context.Context
	stop    context.CancelCauseFunc
	tasks   sync.WaitGroup
	reading chan struct{}
	toSend  chan struct{} // tells send to look again
	news    chan struct{} // tells Receive to

	mu sync.Mutex
	*book
	heard time.Time // when the peer last sent part of an answer
}

// Dial connects to a peer, until ctx ends or Close is called.
func Dial(ctx context.Context, net *p2p.Channel, to peer.AddrInfo) (_ *Client, err error) {
	c := &Client{book: newBook(), reading: make(chan struct{}, maxReading), toSend: make(chan struct{}, 1), news: make(chan struct{}, 1)}
	c.life, c.stop = context.WithCancelCause(ctx)
	if c.host, err = net.Visit(ctx, to, Protocol, c.read); err != nil {
		c.stop(err)
		return nil, err
	}
	stream, err := c.host.OpenPublic(ctx, to.ID, Protocol)
	if err != nil {
		c.Close()
		return nil, err
	}
	c.tasks.Go(func() { c.stop(c.send(stream)) })
	c.tasks.Go(func() {
		c.read(stream) // nothing comes on it, but its end
		c.stop(errors.New("it closed the connection"))
	})
	return c, nil
}

// Close ends the connection, and any Receive.
func (c *Client) Close() {
	c.stop(context.Canceled)
	_ = c.host.Close() // it has no files
	c.tasks.Wait()
}

// Ask requests blocks, each of which must then be received. It does not wait,
// and leaves any failure to Receive.
func (c *Client) Ask(ids ...cid.Cid) error {
	defer signal(c.toSend)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.full() {
		c.stop(errors.New("it is due for a new connection"))
	}
	for _, id := range ids {
		if _, err := evident(id); errors.Is(err, fault.Corrupt) {
			c.want(id)
		}
	}
	return nil
}

// evident returns the blocks that their CID gives away, which Kubo does not
// send: inline ones and the empty one. The error is Corrupt for any other, and
// Invalid if no bytes could be checked against id.
func evident(id cid.Cid) (cas.Block, error) {
	if b, ok := cas.Inline(id); ok {
		return b, nil
	}
	return cas.Verify(id, nil)
}

// Receive waits for the answer to an Ask; one call may run at a time. The error
// is NotFound if the peer lacks the block, and Corrupt only if it has sent a
// whole block that was never asked for.
func (c *Client) Receive(id cid.Cid) (cas.Block, error) {
	if b, err := evident(id); !errors.Is(err, fault.Corrupt) {
		return b, err
	}
	began, repeated := time.Now(), time.Now()
	for tick := time.Tick(lookEvery); ; {
		ended := context.Cause(c.life)
		c.mu.Lock()
		silence, lies, owed := min(time.Since(began), time.Since(c.heard)), len(c.lies), c.owed
		data, answered := c.collect(id)
		if !answered && min(silence, time.Since(repeated)) > askAgain {
			c.repeat()
			repeated = time.Now()
		}
		c.mu.Unlock()
		signal(c.toSend)

		switch {
		case lies > 0 && (owed == 0 || !answered && (lies >= owed || silence > maxSilence || ended != nil)):
			return cas.Block{}, fault.Corrupt.Errorf("it sent a block that matches nothing it was asked for")
		case answered && data == nil:
			return cas.Block{}, fault.NotFound
		case answered:
			return cas.Verify(id, data)
		case ended != nil || silence > maxSilence:
			return cas.Block{}, fault.Unavailable.Errorf("%w, while it owed block %s", cmp.Or(ended, errors.New("it fell silent")), id)
		}
		select {
		case <-c.news:
		case <-tick:
		case <-c.life.Done():
		}
	}
}

func (c *Client) send(stream network.Stream) error {
	for {
		select {
		case <-c.toSend:
		case <-c.life.Done():
			return nil
		}
		c.mu.Lock()
		list := c.due()
		c.mu.Unlock()
		if len(list) > 0 {
			if _, err := (deadlined{stream}).Write(messageOf(messageWantlist, list)); err != nil {
				return err
			}
		}
	}
}

// read takes answers from one stream. Those that a reset cuts off are asked for again.
func (c *Client) read(stream network.Stream) {
	err := listener{block: c.readBlock, lacks: c.readLack}.listen(stream)
	if err == nil {
		_ = stream.Close()
		return
	}
	_ = stream.Reset()
	if errors.Is(err, errMalformed) || errors.Is(err, errTooLarge) || errors.Is(err, errWasteful) {
		c.stop(err)
	}
}

func (c *Client) readLack(id cid.Cid) {
	defer signal(c.news)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.answer(id.Hash(), nil) {
		c.heard = time.Now()
	}
}

func (c *Client) readBlock(r io.Reader, size int) error {
	select {
	case c.reading <- struct{}{}:
		defer func() { <-c.reading }()
	case <-c.life.Done():
		return c.life.Err()
	}
	data := cas.Buffer(size)
	for have := 0; have < size; {
		n, err := r.Read(data[have:])
		if have += n; err != nil && have < size {
			return err
		}
		c.mu.Lock()
		c.heard = time.Now()
		c.mu.Unlock()
	}
	c.mu.Lock()
	kinds := c.kinds
	c.mu.Unlock()
	sums, err := sumsOf(data, kinds)
	if err != nil {
		return err
	}
	defer signal(c.news)
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.arrived(data, sums)
}
