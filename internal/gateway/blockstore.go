package gateway

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"

	"github.com/surety-store/surety/cas"
)

const (
	// siblingsAhead is how many blocks are fetched ahead of a walk that takes them in order.
	siblingsAhead = 8
	// maxNoted bounds the links that one request remembers for that.
	maxNoted = 8192
	// blockGuess is the size assumed of a block that no link has told.
	blockGuess = 256 << 10
	// ipfsMemory is what Boxo's responses to accounts, or to all others, may take together, and ipfsPatience how long one waits for its part.
	ipfsMemory   = 256 << 20
	ipfsPatience = 10 * time.Second
	// listingBloat is the memory that a listing takes for each byte of its folder's blocks.
	listingBloat = 10
)

// blocksKey leads from a request's context to its requestBlocks.
type blocksKey struct{}

// requestBlocks gives Boxo the blocks of one request's content, and notes a failure to.
type requestBlocks struct {
	content *content
	ahead   bool
	memory  *semaphore.Weighted
	listing bool

	mu      sync.Mutex
	taken   int64 // of memory; negative after close
	failure error
	links   map[cid.Cid]sibling
}

// sibling is a place among the links of a block.
type sibling struct {
	*family
	index int
}

type family struct {
	links []cas.Want
	next  int // the link after the one last read; 0 before any
}

func newRequestBlocks(c *content, ahead bool, memory *semaphore.Weighted) *requestBlocks {
	return &requestBlocks{content: c, ahead: ahead && c.local == nil, memory: memory, links: map[cid.Cid]sibling{}}
}

// reserve waits for the request's memory. A listing takes more with each block.
func (r *requestBlocks) reserve(ctx context.Context, bytes int64, listing bool) error {
	ctx, cancel := context.WithTimeout(ctx, ipfsPatience)
	defer cancel()
	if r.memory.Acquire(ctx, bytes) != nil {
		return errBusy
	}
	r.taken, r.listing = bytes, listing
	return nil
}

func (r *requestBlocks) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.memory.Release(r.taken)
	r.taken = -1
}

func (r *requestBlocks) failed() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failure
}

func (r *requestBlocks) get(ctx context.Context, id cid.Cid) (blocks.Block, error) {
	want := r.want(id)
	var b cas.Block
	err := r.content.Peering.Screen(ctx, r.content.place.Root, want.CID, false)
	if err == nil {
		b, err = r.content.Load(ctx, want)
	}
	var children []cas.Want
	if err == nil && r.ahead && id.Type() != cid.Raw {
		children, _ = b.Links() // Boxo says what is wrong with the block
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if more := listingBloat * int64(len(b.Bytes())); r.listing && r.taken >= 0 && r.memory.TryAcquire(more) {
		r.taken += more
	} else if r.listing && err == nil {
		err = refusal{http.StatusTooManyRequests, "the gateway is busy, or the folder is too large to list: try again, or add ?format=car&dag-scope=entity"}
	}
	if err != nil {
		if ctx.Err() == nil { // or Boxo has lost interest in it
			r.failure = cmp.Or(r.failure, err)
		}
		return nil, err
	}
	if len(r.links)+len(children) > maxNoted {
		clear(r.links)
	}
	f := &family{links: children[:min(len(children), maxNoted)]}
	for i, child := range f.links {
		r.links[child.CID] = sibling{f, i}
	}
	return blocks.NewBlockWithCid(b.Bytes(), id)
}

// want returns the request for a block. Boxo's walks ask for one block at a time,
// so once two links have been read in a row, it has the next ones fetched.
func (r *requestBlocks) want(id cid.Cid) cas.Want {
	if id == r.content.named {
		id = r.content.place.CID
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	s, noted := r.links[id]
	if !noted {
		return cas.Want{CID: id, Size: blockGuess}
	}
	delete(r.links, id)
	if s.next == s.index && s.index > 0 {
		for _, w := range s.links[s.index:min(s.index+1+siblingsAhead, len(s.links))] {
			if _, inline := cas.Inline(w.CID); !inline {
				r.content.Prefetch(w)
			}
		}
	}
	s.next = s.index + 1
	return s.links[s.index]
}

// blockstore is the one that Boxo has for all requests. It only reads.
type blockstore struct{}

func (blockstore) Get(ctx context.Context, id cid.Cid) (blocks.Block, error) {
	r, ok := ctx.Value(blocksKey{}).(*requestBlocks)
	if !ok {
		return nil, errors.New("a block was asked for outside any request")
	}
	return r.get(ctx, id)
}

func (s blockstore) GetSize(ctx context.Context, id cid.Cid) (int, error) {
	b, err := s.Get(ctx, id)
	if err != nil {
		return 0, err
	}
	return len(b.RawData()), nil
}

func (s blockstore) Has(ctx context.Context, id cid.Cid) (bool, error) {
	_, err := s.Get(ctx, id)
	return err == nil, err
}

func (blockstore) Put(context.Context, blocks.Block) error       { return errors.ErrUnsupported }
func (blockstore) PutMany(context.Context, []blocks.Block) error { return errors.ErrUnsupported }
func (blockstore) DeleteBlock(context.Context, cid.Cid) error    { return errors.ErrUnsupported }

func (blockstore) AllKeysChan(context.Context) (<-chan cid.Cid, error) {
	return nil, errors.ErrUnsupported
}
