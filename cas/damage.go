package cas

import (
	"context"
	"iter"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// Damaged yields the objects that are known to be damaged, without reading the others.
func (s *Store) Damaged() iter.Seq2[cid.Cid, error] {
	return func(yield func(cid.Cid, error) bool) {
		for pair, err := range s.db.Scan(damagedPrefix) {
			var id cid.Cid
			if err == nil {
				id, err = cidOf(pair.Key)
			}
			if !yield(id, err) {
				return
			}
		}
	}
}

// WatchDamage returns a channel that is signalled after an object has become
// damaged, until ctx ends. Signals that are not taken merge into one.
func (s *Store) WatchDamage(ctx context.Context) <-chan struct{} {
	signal := make(chan struct{}, 1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watchers[signal] = true
	context.AfterFunc(ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.watchers, signal)
	})
	return signal
}

// noteDamage marks the object if failure says that its bytes are wrong.
func (v view) noteDamage(failure error) {
	if fault.Of(failure) != fault.Corrupt || v.root.Damaged || v.root.Linked != "" {
		return
	}
	s := v.s
	err := s.update(func(b *kv.Batch) error {
		r, ok, err := s.rootOfSet(v.root.Set, AnyChannel)
		if ok {
			r.Damaged = true
			b.Put(rootKey(r.Object.CID), codec.Encode(r))
			b.Put(damagedKey(r.Object.CID), nil)
		}
		return err
	})
	if err != nil {
		s.log.Warn("cannot mark an object as damaged", "error", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for signal := range s.watchers {
		select {
		case signal <- struct{}{}:
		default:
		}
	}
}
