package peering

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// offer starts an upload stream. The holder then asks for the blocks that it
// lacks, as in any download, and ends with a verdict.
type offer struct {
	Serial  bond.Serial `cbor:"1,keyasint"`
	CID     cid.Cid     `cbor:"2,keyasint"`
	Height  bond.Height `cbor:"3,keyasint"`           // the commitment is final there
	Liaison []byte      `cbor:"4,keyasint,omitempty"` // a holder that has the object already
	From    []byte      `cbor:"5,keyasint,omitempty"` // the IPFS peer to ask, in place of this stream
	Early   bool        `cbor:"6,keyasint,omitempty"` // the liaison is still receiving it, and is the only source
}

// pushCopies returns the holders that have the object on disk. It starts over
// with those of a bag that moves meanwhile.
func (s *Service) pushCopies(ctx context.Context, c bond.Commitment, from peer.ID, first, second func(int64)) ([]peer.ID, error) {
	o := offer{Serial: c.Serial, CID: c.Object.CID, From: []byte(from)}
	liaison, copies, err := s.findLiaison(ctx, c, o, first, second)
	if err != nil {
		return nil, err
	}
	o.Liaison = []byte(liaison)
	for holders := s.holdersOf(c); len(copies) == 0 && ctx.Err() == nil; {
		copies = s.awaitCopies(ctx, without(holders, liaison), o, second)
		tried := holders
		if holders = s.holdersOf(c); slices.Equal(holders, tried) {
			break
		}
	}
	second(c.Object.Size)
	return append([]peer.ID{liaison}, copies...), ctx.Err()
}

// holdersOf returns the holders that c has now, in whichever bag.
func (s *Service) holdersOf(c bond.Commitment) []peer.ID {
	bags := s.newBagCache()
	if moved, err := bags.view.BySerial(c.Serial); err == nil {
		c = moved
	}
	bag, _ := bags.of(c) // one that is gone has no holders
	return bag.Holders
}

// findLiaison pushes to one holder after another until one has the object, and
// returns it with those that have copied it meanwhile.
func (s *Service) findLiaison(ctx context.Context, c bond.Commitment, o offer, have, copied func(int64)) (peer.ID, []peer.ID, error) {
	var (
		failures troubles
		furthest int64
		brokeAt  time.Time // when a push that had got further than any before failed
	)
	for {
		holders := s.holdersOf(c)
		for _, holder := range s.ranked(holders, o.CID) {
			before, early := furthest, s.newEarlyCopies(ctx, c, o, holder, copied)
			err := s.push(ctx, holder, o, early.toll(s.uploadToll), func(done int64) {
				if furthest = max(furthest, done); done > 0 {
					early.begin() // it may be asking an IPFS peer, and not this node
				}
				have(done)
			})
			if err == nil {
				have(c.Object.Size)
				return holder, early.end(true), nil
			}
			early.end(false)
			if ctx.Err() != nil {
				return "", nil, ctx.Err()
			}
			failures.note(holder, err)
			if _, gone := s.ledger.View().BySerial(c.Serial); gone != nil && errors.Is(err, fault.Corrupt) {
				return "", nil, failures.explain("no holder took " + o.CID.String())
			}
			if furthest > before && errors.Is(err, fault.Unavailable) {
				brokeAt = time.Now()
			}
		}
		if !slices.Equal(s.holdersOf(c), holders) {
			continue
		}
		if time.Since(brokeAt) > patience || !stream.Sleep(ctx, retryEvery) {
			if latest, _ := s.ledger.View().BySerial(c.Serial); len(holders) == 0 && len(latest.Declined) > 0 {
				return "", nil, fault.Refused.Errorf("every provider that could hold %s declines it\nsee `surety blacklist`; `surety rm` takes the commitment back", o.CID)
			}
			return "", nil, failures.explain("no holder took " + o.CID.String())
		}
	}
}

// ranked puts this node first, then those it is connected to, and then goes by rate.
func (s *Service) ranked(holders []peer.ID, id cid.Cid) []peer.ID {
	distance := func(p peer.ID) int {
		switch {
		case p == s.self:
			return 0
		case s.net.Connected(p):
			return 1
		}
		return 2
	}
	holders = s.byRate(holders, id)
	slices.SortStableFunc(holders, func(a, b peer.ID) int { return distance(a) - distance(b) })
	return holders
}

// byRate puts the cheapest holder first. Among equals the order is always the same
// for one object, so that an upload that is begun anew resumes with the same liaison.
func (s *Service) byRate(holders []peer.ID, id cid.Cid) []peer.ID {
	rates := uploadRates(s.ledger.View(), holders)
	holders = inOrderFor(holders, id)
	slices.SortStableFunc(holders, func(a, b peer.ID) int { return cmp.Compare(rates[a], rates[b]) })
	return holders
}

func uploadRates(view bond.View, holders []peer.ID) map[peer.ID]bond.Credit {
	rates := map[peer.ID]bond.Credit{}
	channel, _ := view.Channel() // with a ledger that cannot be read, the upload fails anyway
	for _, p := range holders {
		m, _ := view.MemberByNode(p)
		rates[p] = channel.Settings.Prices.UploadRate(m)
	}
	return rates
}

// awaitCopies offers the object to all of holders, who take it from the
// liaison if they can. It returns when enough have it or all have failed.
func (s *Service) awaitCopies(ctx context.Context, holders []peer.ID, o offer, have func(int64)) []peer.ID {
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	var (
		pushes sync.WaitGroup
		mu     sync.Mutex
		copies []peer.ID
	)
	for _, holder := range holders {
		pushes.Go(func() {
			err := s.push(ctx, holder, o, s.uploadToll, have)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				if copies = append(copies, holder); 1+len(copies) >= safeCopies {
					enough()
				}
			} else if ctx.Err() == nil && !o.Early {
				s.log.Warn("a holder did not take an upload", "holder", holder, "cid", o.CID, "err", err)
			}
		})
	}
	pushes.Wait()
	return copies
}

// push returns nil once the holder has the object on disk.
func (s *Service) push(ctx context.Context, holder peer.ID, o offer, pay toll, have func(int64)) error {
	if holder == s.self {
		return s.keepOwn(ctx, o, have)
	}
	c, done, err := stream.Dial(ctx, s.net, holder, uploadProtocol)
	if err != nil {
		return err
	}
	defer done()
	o.Height = s.ledger.Head().Height
	if err := stream.Send(c, o); err != nil {
		return err
	}
	v, err := s.serve(ctx, c, o.CID, func() error { return nil }, pay, have) // the holder checks an upload
	if err != nil {
		return err
	}
	if v.Err.Kind == fault.Refused || v.Err.Kind == fault.Corrupt {
		s.ledger.Sync(ctx) // the holder may have declined the object, or rejected it
	}
	return v.Err.Err()
}

// inOrderFor ranks peers for an object, in the same way on every node.
func inOrderFor(peers []peer.ID, id cid.Cid) []peer.ID {
	rank := func(p peer.ID) []byte {
		sum := sha256.Sum256(append([]byte(p), id.Bytes()...))
		return sum[:]
	}
	return slices.SortedFunc(slices.Values(peers), func(a, b peer.ID) int { return bytes.Compare(rank(a), rank(b)) })
}

func shuffled(peers []peer.ID) []peer.ID {
	peers = slices.Clone(peers)
	rand.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	return peers
}
