package peering

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// maxParcelled is the largest file that goes in a parcel. Up to about this
	// size, its bytes cost a holder less than asking another for them.
	maxParcelled = 16 << 10
	// A parcel has up to batchSize files and parcelBytes of theirs, and goes to parcelCopies holders.
	parcelBytes  = 512 << 10
	parcelCopies = 3
	// maxParcelMessage leaves room for each file's names.
	maxParcelMessage = parcelBytes + batchSize*64
	// parcelWeight is what a parcel takes from pushBudget.
	parcelWeight = 4 * leastPush
)

// parcelMessage brings small files whole, each for a commitment that is final at Height.
type parcelMessage struct {
	Height bond.Height  `cbor:"1,keyasint"`
	Files  []parcelFile `cbor:"2,keyasint"`
}

type parcelFile struct {
	Serial bond.Serial `cbor:"1,keyasint"`
	CID    cid.Cid     `cbor:"2,keyasint"`
	Bytes  []byte      `cbor:"3,keyasint"`
}

// parcelAnswer names the files that the holder has on disk.
type parcelAnswer struct {
	Stored []bond.Serial `cbor:"1,keyasint,omitempty"`
}

// parcel is small files on their way to several holders at once. It is only a short
// cut: a file that too few take is then pushed by itself, which tells why.
type parcel struct {
	files  []bond.Commitment
	bytes  int64
	to     []peer.ID
	enough int // holders

	settled chan struct{} // closed once holders is final
	holders map[bond.Serial][]peer.ID
}

// sendParcels sends off those of one bag's consignments that can go in parcels.
func (s *Service) sendParcels(view bond.View, bag bond.BagID, all []consignment) {
	var parcels []*parcel
	var last *parcel
	packed := map[bond.Serial]*parcel{}
	for i, c := range all {
		size := c.Object.Size
		if !c.Pending() || c.Uploader != s.self || len(c.Declined) > 0 || size > maxParcelled || !c.Object.IsLeaf() {
			continue
		}
		if packed[c.Serial] == nil {
			if last == nil || len(last.files) == batchSize || last.bytes+size > parcelBytes {
				if last = s.newParcel(view, bag, c.Object.CID); last == nil {
					break
				}
				parcels = append(parcels, last)
			}
			last.files, last.bytes, packed[c.Serial] = append(last.files, c.Commitment), last.bytes+size, last
		}
		all[i].parcel = packed[c.Serial]
	}
	for _, p := range parcels {
		if !s.server.Go(func(life context.Context) { s.sendParcel(life, p) }) {
			close(p.settled)
		}
	}
}

// newParcel returns nil if too few of the bag's cheapest holders are at hand. Each
// that gets a parcel gives receipts, and the rate of whichever is first is paid.
func (s *Service) newParcel(view bond.View, id bond.BagID, first cid.Cid) *parcel {
	bag, _ := view.Bag(id) // one that is gone has no holders
	if len(bag.Holders) == 0 {
		return nil
	}
	rates, cheapest := uploadRates(view, bag.Holders), s.byRate(bag.Holders, first)[0]
	to := slices.DeleteFunc(s.ranked(bag.Holders, first), func(p peer.ID) bool {
		return p != s.self && (rates[p] != rates[cheapest] || !s.net.Connected(p))
	})
	enough := min(safeCopies, len(bag.Holders))
	if len(to) < enough {
		return nil
	}
	return &parcel{to: to[:min(len(to), parcelCopies)], enough: enough, settled: make(chan struct{}), holders: map[bond.Serial][]peer.ID{}}
}

// await returns the holders that have c on disk, or nil if they are too few. p may be nil.
func (p *parcel) await(ctx context.Context, c bond.Serial) []peer.ID {
	if p == nil {
		return nil
	}
	select {
	case <-p.settled:
		if len(p.holders[c]) >= p.enough {
			return slices.Clone(p.holders[c])
		}
	case <-ctx.Done():
	}
	return nil
}

// sendParcel settles p once enough holders have all of it, or all have answered.
func (s *Service) sendParcel(life context.Context, p *parcel) {
	if s.pushes.Acquire(life, parcelWeight) != nil {
		close(p.settled)
		return
	}
	ctx, cancel := context.WithCancel(life)
	defer cancel()
	type reply struct {
		holder peer.ID
		stored []bond.Serial
	}
	var sending sync.WaitGroup
	replies, files := make(chan reply, len(p.to)), s.readParcel(ctx, p.files)
	for _, holder := range p.to {
		sending.Go(func() {
			stored, err := s.handOver(ctx, holder, files)
			if err != nil {
				s.log.Debug("a holder did not take a parcel", "holder", holder, "err", err)
			}
			replies <- reply{holder, stored}
		})
	}
	short := func(c bond.Commitment) bool { return len(p.holders[c.Serial]) < p.enough }
	for left := len(p.to); left > 0 && slices.ContainsFunc(p.files, short); left-- {
		r := <-replies
		for _, c := range p.files {
			if slices.Contains(r.stored, c.Serial) {
				p.holders[c.Serial] = append(p.holders[c.Serial], r.holder)
			}
		}
	}
	close(p.settled)
	s.pushes.Release(parcelWeight)
	defer time.AfterFunc(overdue, cancel).Stop() // a holder that is slower than that copies from the others
	sending.Wait()
}

// readParcel leaves out the files that cannot be read, or must not be sent.
func (s *Service) readParcel(ctx context.Context, all []bond.Commitment) (files []parcelFile) {
	for _, c := range all {
		id := c.Object.CID
		reader, err := s.store.Reader(id, s.channel)
		if err != nil {
			continue
		}
		block, err := reader.Block(id)
		if reader.Close(); err == nil && int64(len(block.Bytes())) == c.Object.Size && s.lists.withheld(ctx, true, id, id) == nil {
			files = append(files, parcelFile{c.Serial, id, block.Bytes()})
		}
	}
	return files
}

// handOver returns those of the files that the holder then has on disk.
func (s *Service) handOver(ctx context.Context, holder peer.ID, files []parcelFile) ([]bond.Serial, error) {
	if holder == s.self {
		return keepEach(files, func(f parcelFile) error { return s.keepOwn(ctx, offer{Serial: f.Serial, CID: f.CID}, nil) }), nil
	}
	m := parcelMessage{Height: s.ledger.Head().Height}
	for _, f := range files {
		var sent bytes.Buffer
		paid, err := s.uploadToll(ctx, len(f.Bytes))
		if err != nil {
			return nil, err
		}
		err = s.sender.Send(paid.To(&sent), holder, f.CID, f.Bytes)
		if paid.Close(); err != nil {
			return nil, err
		}
		m.Files = append(m.Files, parcelFile{f.Serial, f.CID, sent.Bytes()})
	}
	answer, err := stream.Ask[parcelAnswer](ctx, s.net, holder, parcelProtocol, m)
	return answer.Stored, err
}

// keepEach runs keep on all files at once, so that they share the store's syncs, and returns those that it kept.
func keepEach(files []parcelFile, keep func(parcelFile) error) (stored []bond.Serial) {
	var (
		keeping sync.WaitGroup
		mu      sync.Mutex
	)
	for _, f := range files {
		keeping.Go(func() {
			if keep(f) == nil {
				mu.Lock()
				defer mu.Unlock()
				stored = append(stored, f.Serial)
			}
		})
	}
	keeping.Wait()
	return stored
}
