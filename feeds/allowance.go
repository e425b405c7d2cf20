package feeds

import (
	"errors"
	"os"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/room"
	"github.com/surety-store/surety/internal/text"
)

const (
	// maxBagBytes is how much of a holder's disk the feeds in one bag may take.
	maxBagBytes = 64 << 30
	// recountEvery is how long a count stands, with what has arrived since added to it.
	recountEvery = time.Minute
)

// allowance bounds what one member's feeds take on this node.
type allowance struct {
	mu    sync.Mutex
	limit int64
	used  map[bond.BagID]usage
}

type usage struct {
	bytes   int64
	counted time.Time
}

// margin is how many sixteenths a bag may lie above its limit.
type margin int64

const (
	forNew    margin = 0 // the writer may sign more
	forSigned margin = 1 // what it has signed by then still fits
)

// allows fails with fault.Refused if a feed's bag has used up its allowance.
func (s *Service) allows(id ID, m margin) error {
	view := s.ledger.View()
	feed, err := view.Feed(id)
	if err != nil {
		return err
	}
	a := &s.allowance
	a.mu.Lock()
	defer a.mu.Unlock()
	u := a.used[feed.Bag]
	if time.Since(u.counted) > recountEvery {
		feeds, err := view.Feeds(feed.Bag)
		if err == nil {
			u.bytes, err = s.store.size(feeds)
		}
		if err != nil {
			return err
		}
		u.counted = time.Now()
		a.used[feed.Bag] = u
	}
	if u.bytes >= a.limit+a.limit/16*int64(m) {
		return fault.Refused.Errorf("this member's feeds have reached the limit of %s on a holder\nput large data in files, and their URIs in the feed", text.FormatSize(a.limit))
	}
	return nil
}

// spend counts new entries against their feed's bag.
func (s *Service) spend(id ID, entries []Entry) {
	feed, err := s.ledger.View().Feed(id)
	if err != nil {
		return
	}
	a := &s.allowance
	a.mu.Lock()
	defer a.mu.Unlock()
	u := a.used[feed.Bag]
	for _, e := range entries {
		u.bytes += int64(len(e.Message) + entryOverhead)
	}
	a.used[feed.Bag] = u
}

// nearlyFull fails with fault.Refused unless the disk has room for a push beside its reserve.
func (s *Store) nearlyFull() error { return room.For(s.db.dir).Admit(maxPush) }

// size returns the disk that feeds take, but for the few MiB written last.
func (s *Store) size(feeds []bond.Feed) (total int64, err error) {
	for _, feed := range feeds {
		files, _ := os.ReadDir(s.droppedDir(feed.Key)) // most feeds have none
		for _, f := range files {
			if info, err := f.Info(); err == nil {
				total += info.Size()
			}
		}
		for _, t := range []table{tableEntries, tableHeads, tableForks} {
			err = errors.Join(err, s.db.use(false, func(p *pebble.DB) error {
				n, err := p.EstimateDiskUsage(t.key(feed.Key[:]), beyond(t.key(feed.Key[:])))
				total += int64(n)
				return err
			}))
		}
	}
	return total, err
}
