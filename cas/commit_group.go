package cas

import (
	"sync"

	"github.com/ipfs/go-cid"
)

// groupedUpTo is the largest file that is committed along with others.
const groupedUpTo = 64 << 10

// commitGroup has small files go through the order of writes together: while one
// round is under way, all that arrive gather for the next. The zero value is ready.
type commitGroup struct {
	running sync.Mutex // held for a round

	mu   sync.Mutex
	next *commitRound
}

type commitRound struct {
	drafts []finished
	done   chan struct{}
	err    error
}

// groups reports whether o is a small file of one block on the home's disk. Such a
// draft has all its room, so only the disk or the index can fail it and its round.
func (s *Store) groups(o Object) bool {
	return !s.remote && o.CID.Type() == cid.Raw && !o.Graph && o.DAGSize <= groupedUpTo
}

// commitInGroup is commitAll for f and whichever drafts come with it.
func (s *Store) commitInGroup(f finished) error {
	g := &s.commits
	g.mu.Lock()
	leads := g.next == nil
	if leads {
		g.next = &commitRound{done: make(chan struct{})}
	}
	r := g.next
	r.drafts = append(r.drafts, f)
	g.mu.Unlock()
	if !leads {
		<-r.done
		return r.err
	}
	defer close(r.done)
	g.running.Lock()
	defer g.running.Unlock()
	g.mu.Lock()
	g.next = nil
	g.mu.Unlock()
	r.err = s.commitAll(s.life, r.drafts)
	return r.err
}
