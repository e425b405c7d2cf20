package peering

import (
	"context"
	"errors"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// maxReceipts is how many uploads are counted at a time. One that is forgotten is free.
const maxReceipts = 1 << 14

// errMismatch is in the chain of a fault.Corrupt that says how an upload differs from its commitment.
var errMismatch = errors.New("it does not match its commitment")

// receipts counts what each upload has taken from its uploader, over all its attempts.
type receipts struct {
	bytes *lru.Cache[bond.Serial, *atomic.Uint64]
	// early has what was copied from a liaison that was still receiving. The uploader
	// has sent that too, so it counts if this node takes that liaison's place.
	early *receipts
}

func newReceipts() receipts {
	own, _ := lru.New[bond.Serial, *atomic.Uint64](maxReceipts) // it fails only for a size below 1
	early, _ := lru.New[bond.Serial, *atomic.Uint64](maxReceipts)
	return receipts{own, &receipts{bytes: early}}
}

// add makes this node one that settles an upload, even for no bytes.
func (r receipts) add(upload bond.Serial, bytes int) {
	count, known := r.bytes.Peek(upload)
	if !known {
		count = new(atomic.Uint64)
		if other, ok, _ := r.bytes.PeekOrAdd(upload, count); ok {
			count = other
		}
	}
	count.Add(uint64(bytes))
}

// resume is add for what lies on the disk, unless that has been counted.
func (r receipts) resume(upload bond.Serial, bytes int64) {
	if !r.bytes.Contains(upload) {
		r.add(upload, int(bytes))
	}
}

// count returns what an upload has taken so far.
func (r receipts) count(upload bond.Serial) uint64 {
	if count, ok := r.bytes.Get(upload); ok {
		return count.Load()
	}
	return 0
}

// of returns the receipts that go with an acceptance.
func (r receipts) of(copies []bond.Copy) (all []bond.Receipt) {
	for _, c := range copies {
		if count, ok := r.bytes.Peek(c.Serial); ok {
			all = append(all, bond.Receipt{Serial: c.Serial, Bytes: count.Load() + r.early.count(c.Serial)})
		}
	}
	return all
}

// delivery watches what an uploader sends in one attempt.
type delivery struct {
	receipts
	upload bond.Commitment
	lied   atomic.Bool
}

// watch has src counted if it is the uploader.
func (d *delivery) watch(src source) source {
	if d.upload.Pending() && src.peer == d.upload.Uploader {
		src.delivery = d
	}
	return src
}

// note takes the outcome of a request for a block. d may be nil.
func (d *delivery) note(block cas.Block, err error) {
	switch {
	case d == nil:
	case err == nil:
		d.add(d.upload.Serial, len(block.Bytes()))
	case errors.Is(err, fault.Corrupt):
		d.lied.Store(true)
	}
}

// mismatched reports whether a fetch failed because the upload is not what was committed to.
func (d *delivery) mismatched(err error) bool {
	return d.upload.Pending() && err != nil && (d.lied.Load() || errors.Is(err, errMismatch) || errors.Is(err, cas.ErrOversize))
}

// reject has the ledger drop an upload that failed with a mismatch, and returns
// what to tell its uploader. token is the one that it came with, if any.
func (s *Service) reject(ctx context.Context, c bond.Commitment, token *bond.Token, mismatch error) error {
	if err := s.ledger.Submit(ctx, s.key, bond.Reject{Serial: c.Serial, Token: token}); err != nil {
		s.log.Warn("cannot reject an upload", "cid", c.Object.CID, "err", err)
		return mismatch
	}
	return fault.Corrupt.Errorf("%s; it is dropped, with no refund", oneLine(mismatch))
}

// matches compares what arrived with what was committed to.
func matches(got, want cas.Object) error {
	switch {
	case got.SHA1 != want.SHA1:
		return fault.Corrupt.Errorf("the upload's SHA-1 is %s and not %s, so %w", got.SHA1, want.SHA1, errMismatch)
	case got.Size != want.Size:
		return fault.Corrupt.Errorf("the upload has %d bytes and not %d, so %w", got.Size, want.Size, errMismatch)
	case got != want:
		return fault.Corrupt.Errorf("the upload has another manifest or structure, so %w", errMismatch)
	}
	return nil
}
