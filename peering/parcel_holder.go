package peering

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

func (s *Service) handleParcel(ctx context.Context, conn *stream.Conn) error {
	conn.MaxMessage = maxParcelMessage
	m, err := stream.Receive[parcelMessage](conn)
	if err != nil {
		return err
	} else if len(m.Files) > batchSize {
		return fault.Invalid.Errorf("a parcel of %d files is over the limit of %d", len(m.Files), batchSize)
	}
	if err := s.admit(source{peer: conn.Peer, conn: conn}); err != nil {
		return err
	}
	stop := new(job).beat(ctx, func(int64) error { return stream.Send(conn, parcelAnswer{Busy: true}) })
	answer, err := s.takeParcel(ctx, conn.Peer, m)
	if stop(); err != nil {
		return err
	}
	return stream.Send(conn, answer)
}

func (s *Service) takeParcel(ctx context.Context, from peer.ID, m parcelMessage) (answer parcelAnswer, _ error) {
	due, err := s.dueFrom(from, m.Files)
	if err != nil || len(due) < len(m.Files) {
		s.catchUp(ctx, m.Height, offerLag)
		due, err = s.dueFrom(from, m.Files)
	}
	if err != nil {
		return answer, err
	}
	for _, f := range m.Files { // they came unasked, so the receive limit delays the answer
		if _, err := io.Copy(io.Discard, s.meter.Body(ctx, bytes.NewReader(f.Bytes))); err != nil {
			return answer, err
		}
	}
	say, acceptAll := s.say.uploaded.together()
	files := slices.DeleteFunc(m.Files, func(f parcelFile) bool {
		c, ok := due[f.Serial]
		return !ok || c.Object.CID != f.CID
	})
	var once sync.Once
	accuse := func(id cid.Cid) { once.Do(func() { s.accuse(alert{Accused: from, Root: id, Block: id}) }) }
	answer = keepEach(files, func(f parcelFile) error { return s.keepParcelled(ctx, due[f.Serial], f.Bytes, say, accuse) })
	acceptAll(ctx)
	return answer, nil
}

// dueFrom returns the commitments to those of the files that p may push to this node.
func (s *Service) dueFrom(p peer.ID, files []parcelFile) (map[bond.Serial]bond.Commitment, error) {
	bags, due := s.newBagCache(), map[bond.Serial]bond.Commitment{}
	for _, f := range files {
		c, err := bags.view.BySerial(f.Serial)
		if err == nil && (!c.Pending() || c.Uploader == p) && len(c.Declined) == 0 && bags.heldHere(c.Bag) {
			due[c.Serial] = c
		}
	}
	return due, bags.view.Permits(p, bond.ProvideFiles)
}

// keepParcelled returns nil only if the object is on disk here. What does not match has the penalties of any upload.
func (s *Service) keepParcelled(ctx context.Context, c bond.Commitment, data []byte, say batcher[bond.Copy], accuse func(cid.Cid)) error {
	id, sent := c.Object.CID, delivery{upload: c}
	if c.Pending() {
		s.receipts.add(c.Serial, len(data))
	}
	block, err := cas.Verify(id, data)
	if errors.Is(err, fault.Corrupt) {
		accuse(id)
		err = fault.Corrupt.Errorf("the upload has bad bytes, for which its sender is banned and reported, and %w", errMismatch)
	}
	job, leave := s.jobs.join(id)
	defer leave()
	return s.keepUpload(ctx, job, c, say, func() error {
		if err == nil {
			_, err = s.store.PutLeaf(ctx, block, s.owing(c))
		}
		if sent.mismatched(err) {
			return s.reject(ctx, c, nil, err)
		}
		return err
	})
}

// owing is how the bytes of a commitment enter a holder's store.
func (s *Service) owing(c bond.Commitment) cas.FetchOptions {
	return cas.FetchOptions{
		Hold: s.hold(cas.Owed, c.Label), MaxSize: c.Object.Size, MaxDAGSize: c.Object.DAGSize, Blacklist: s.lists.forFetch(),
		Check: func(got cas.Object) error { return matches(got, c.Object) },
	}
}
