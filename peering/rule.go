package peering

import (
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// banPeriod is how long this node takes nothing from a peer that misled it.
const banPeriod = time.Hour

// admit is the receiver's side of the source rule: it returns why src may not
// be fetched from, or nil.
func (s *Service) admit(src source) error {
	if src.trial != nil {
		return nil
	}
	if reason, banned := s.bans.reason(src.peer); banned {
		return fault.Unavailable.Errorf("is banned here for up to an hour: %s", reason)
	}
	if src.conn != nil {
		return nil
	}
	if err := s.ledger.View().MaySource(src.peer, src.size); err != nil {
		return fault.Unavailable.Errorf("may not be a source: %w", err)
	}
	return nil
}

// bans lists the peers that this node will not fetch from. A ban touches
// nothing else: the peer is still served, and still heard in consensus.
type bans struct {
	mu   sync.Mutex
	list map[peer.ID]ban
}

type ban struct {
	reason string
	until  time.Time
}

func newBans() *bans { return &bans{list: map[peer.ID]ban{}} }

func (b *bans) add(p peer.ID, reason string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(b.list, func(_ peer.ID, old ban) bool { return now.After(old.until) })
	b.list[p] = ban{reason, now.Add(banPeriod)}
}

func (b *bans) reason(p peer.ID) (string, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	entry := b.list[p]
	return entry.reason, time.Now().Before(entry.until)
}
