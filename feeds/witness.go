package feeds

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
)

// maxWitnesses bounds the connected members that a writer asks beside the advertisers.
const maxWitnesses = 64

// checkOwnCopy guards against a home that was put back from an old copy. Such a
// holder lacks entries that it once confirmed, so its own word must not be what
// makes the majority. Where it would be, this fetches from all who may have
// more. It returns a warning if one who could have more did not answer.
func (s *Service) checkOwnCopy(ctx context.Context, ref Ref, holders []peer.ID, answers []answer) (warning string) {
	others := func(a answer) bool { return a.ready() && a.peer != s.self }
	needed := len(holders) - majority(holders) + 1 // to meet every majority
	if !slices.Contains(holders, s.self) || count(answers, others) >= needed {
		return ""
	}
	late := slices.DeleteFunc(slices.Clone(holders), func(p peer.ID) bool { return p == s.self || answered(answers, p) })
	advertisers := slices.DeleteFunc(s.advertisers(ctx, ref.Feed, holders), func(p peer.ID) bool { return !s.provides(p) })
	asked := slices.Concat(late, advertisers, s.connected(slices.Concat(holders, advertisers)))
	s.peers.expect(slices.DeleteFunc(slices.Clone(late), func(p peer.ID) bool { return !s.net.Connected(p) }))
	witnesses := s.poll(ctx, asked, headProtocol, s.serveHead, query{Ref: ref}, ledgerLag, func([]answer) bool { return true })
	heard := count(answers, others)
	for i, a := range witnesses {
		if !a.ok() {
			continue
		}
		if err := s.pull(ctx, a.peer, ref, a.Head, nil); forkIn(err) == nil {
			witnesses[i].err = err
		}
		if witnesses[i].ok() && a.readyAmong(holders) {
			heard++
		}
	}
	missing := late
	if len(holders) == 1 {
		missing = advertisers
	}
	missing = slices.DeleteFunc(missing, func(p peer.ID) bool { return answered(witnesses, p) })
	if heard >= needed || len(missing) == 0 {
		return ""
	}
	return fmt.Sprintf("node %s may have more of %s, and did not answer. That matters only if this home was put back from an old copy: the feed may then have a fork", missing[0], ref)
}

// connected returns some members that are connected to this node, other than
// the known ones. A DHT that was put back with the home lacks their adverts.
func (s *Service) connected(known []peer.ID) (found []peer.ID) {
	members, _ := s.ledger.View().Members() // a failing disk stops the ledger, with its reason
	for _, m := range members {
		if len(found) < maxWitnesses && !slices.Contains(known, m.Node) && s.net.Connected(m.Node) && s.provides(m.Node) {
			found = append(found, m.Node)
		}
	}
	return found
}

func (s *Service) provides(p peer.ID) bool {
	return s.ledger.View().Permits(p, bond.ProvideFeeds) == nil
}
