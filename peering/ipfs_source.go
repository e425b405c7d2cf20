package peering

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"golang.org/x/sync/semaphore"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/bitswap"
	"github.com/surety-store/surety/internal/fault"
)

// maxVisits bounds the lines to one IPFS peer. Kubo takes eight connections from one address.
const maxVisits = 4

func addrInfoOf(p bond.IPFSPeer) peer.AddrInfo {
	info := peer.AddrInfo{ID: p.Peer}
	for _, text := range p.Addrs {
		if addr, err := multiaddr.NewMultiaddr(text); err == nil {
			info.Addrs = append(info.Addrs, addr)
		}
	}
	return info
}

// answeredFor returns an IPFS peer on which a report would fall now, with its last addresses.
func (s *Service) answeredFor(p peer.ID) (bond.IPFSPeer, bool) {
	found, err := s.ledger.View().AnsweredFor(p, bond.TimeOf(time.Now()))
	return found, err == nil
}

// ipfsLine is a line to an IPFS peer.
type ipfsLine struct {
	*bitswap.Client
	visits *semaphore.Weighted
}

func (s *Service) dialIPFS(ctx context.Context, to peer.AddrInfo) (line, error) {
	if len(to.Addrs) == 0 {
		return nil, fault.Unavailable.Errorf("it has no address: give one to `surety ipfs put --from`")
	}
	entry, _ := s.visits.LoadOrStore(to.ID, semaphore.NewWeighted(maxVisits))
	visits := entry.(*semaphore.Weighted)
	if err := visits.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	client, err := bitswap.Dial(ctx, s.net, to)
	if err != nil {
		visits.Release(1)
		return nil, err
	}
	return ipfsLine{client, visits}, nil
}

func (l ipfsLine) Close() {
	l.Client.Close()
	l.visits.Release(1)
}

// Measure reads what a CID and its path name from this account's own IPFS peer,
// to learn what to commit to. It reads even the blocks that this node has, so as
// to meet rot before a holder does. It keeps nothing, and tells no one of bad bytes.
// It is Refused if the account's bond does not cover the peer as a source of it.
func (s *Service) Measure(ctx context.Context, from bond.IPFSPeer, name cas.Name, progress cas.Progress) (cas.Object, error) {
	src := source{peer: from.Peer, trial: new(addrInfoOf(from))}
	session := s.paced(ctx, s.newSession(ctx, name.String(), func(_ context.Context, add func(source)) { add(src) }, nil), 0, byUser)
	object, err := s.measure(ctx, session, name, progress)
	if starved := session.close(); err == nil || !starved || len(session.troubles) == 0 {
		return object, err
	}
	cause, advice := session.troubles[0].err, "\ncheck that it runs there, and has all of it: `ipfs pin add`, `ipfs repo verify`"
	if errors.Is(cause, fault.Invalid) {
		advice = ""
	}
	return object, fmt.Errorf("cannot read %s from IPFS peer %s: %w%s", name, from.Peer, cause, advice)
}

func (s *Service) measure(ctx context.Context, src cas.Source, name cas.Name, progress cas.Progress) (object cas.Object, _ error) {
	id, err := cas.Resolve(ctx, src, name.CID, name.Path)
	if err != nil {
		return object, err
	}
	top, err := cas.Inspect(ctx, src, id)
	if err == nil && !top.Dir { // a file tells its size at once, which may spare the reading of it
		err = s.covers(top.Size)
	}
	if err != nil {
		return object, err
	}
	read := func(graph bool) (cas.Object, error) {
		return s.store.Fetch(ctx, src, id, cas.FetchOptions{
			Hold: s.hold(cas.Own, ""), MaxSize: -1, MaxDAGSize: -1, Graph: graph, Trial: true, Blacklist: s.lists.forFetch(), Progress: progress,
		})
	}
	// A block anywhere in it can make it a graph.
	if object, err = read(top.Foreign); errors.Is(err, fault.Invalid) && !top.Foreign {
		if graph, again := read(true); !errors.Is(again, fault.Invalid) {
			object, err = graph, again
		}
	}
	if err != nil {
		return object, err
	}
	return object, s.covers(object.Size)
}

// covers applies the source rule to an IPFS peer of this account, registered or not.
func (s *Service) covers(size int64) error {
	view := s.ledger.View()
	me, err := view.Member(s.account)
	if err != nil {
		return err
	}
	needed, err := view.BondFor(size)
	if err == nil && me.Bond < needed {
		err = fault.Refused.Errorf("an IPFS peer that serves %d bytes takes a bond of %d, and this account's is %d\npost the rest with `surety bond post %d`",
			size, needed, me.Bond, needed-me.Bond)
	}
	return err
}
