package bond

import (
	"errors"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// A transaction lives until the ledger is past its stamp by both of these.
	txLife       = 10 * time.Minute
	txLifeBlocks = 50

	// A stamp may be this far ahead of the block, which bounds every
	// transaction's life and so the set of seen IDs.
	txAhead       = time.Hour
	txAheadBlocks = 1000

	// maxPrunes bounds the IDs forgotten in one block, as after a halt all fall
	// due together.
	maxPrunes = 4096
)

// Apply and Check wrap these in an error of kind fault.Refused.
var (
	// ErrExpired means that no later block can apply the transaction.
	ErrExpired = errors.New("the transaction has expired")
	// ErrReplayed means that the transaction has taken effect already.
	ErrReplayed = errors.New("the transaction was applied before")
)

// seenEntry says when an applied transaction's ID may be forgotten.
type seenEntry struct {
	ID     TxID   `cbor:"1,keyasint"`
	Time   Time   `cbor:"2,keyasint"`
	Height Height `cbor:"3,keyasint"`
}

func (e seenEntry) key() key { return keySeenQueue.number(uint64(e.Time)).id(e.ID) }

// admit refuses a transaction outside its life or seen before, and notes it as seen.
func (l *ledger) admit(tx Tx) error {
	now, stamp := l.block, tx.body
	if _, seen := get[Height](l.state, keySeen.id(tx.id)); seen {
		return fault.Refused.Errorf("%w", ErrReplayed)
	}
	if now.Time > stamp.Time.add(txLife) && now.Height > stamp.Height+txLifeBlocks {
		return fault.Refused.Errorf("%w: it dates from %s and block %d", ErrExpired, stamp.Time.text(), stamp.Height)
	}
	if stamp.Time > now.Time.add(txAhead) || stamp.Height > now.Height+txAheadBlocks {
		return fault.Unavailable.Errorf("the transaction dates from %s and block %d, but the ledger here is at %s and block %d: try again once it has caught up",
			stamp.Time.text(), stamp.Height, now.Time.text(), now.Height)
	}
	// The ID is kept for a second life, so that a signer who sees the
	// transaction expire can still tell whether it took effect.
	e := seenEntry{tx.id, max(stamp.Time, now.Time).add(2 * txLife), max(stamp.Height, now.Height) + 2*txLifeBlocks}
	put(l, keySeen.id(tx.id), now.Height)
	put(l, e.key(), e)
	return nil
}

// pruneSeen forgets IDs from the head of the queue. One that waits for its
// height holds up those behind it, which is harmless and keeps the scan short.
func (l *ledger) pruneSeen() {
	var due []seenEntry
	for e := range each[seenEntry](l.state, keySeenQueue) {
		if l.block.Time <= e.Time || l.block.Height <= e.Height || len(due) == maxPrunes {
			break
		}
		due = append(due, e)
	}
	for _, e := range due {
		l.remove(e.key())
		l.remove(keySeen.id(e.ID))
	}
}
