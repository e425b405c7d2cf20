package bond

import (
	"math"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// Begin does what falls due at the start of a block: it ends reports and
// uploads, unlocks bonds, forgets old transactions, suspends double-signers,
// and does a block's share of placement and chores. It writes
// nothing when nothing is due, so an idle block keeps the state's hash.
// Any error means that the store failed.
func Begin(s Store, b Block) ([]Event, error) {
	l := open(s, b)
	l.runTimers()
	l.pruneSeen()
	l.suspendDoubleSigners()
	l.placeDue()
	l.doChores()
	return l.commit(s)
}

// Apply runs tx. An error of kind fault.Other means that the store failed, and
// the caller must stop. Any other kind is a refusal, and s is unchanged.
func Apply(s Store, b Block, tx Tx) ([]Event, error) {
	l := open(s, b)
	if err := l.outcome(l.run(tx)); err != nil {
		return nil, err
	}
	return l.commit(s)
}

// Check returns what Apply would, and writes nothing.
func Check(r Reader, b Block, tx Tx) error {
	l := open(r, b)
	return l.outcome(l.run(tx))
}

// ledger is one step of the state machine. Its writes reach the store in commit.
type ledger struct {
	*state
	pending *overlay
	block   Block
	channel Channel // changed only by way of saveChannel
	events  []Event
}

func newLedger(r Reader, b Block) *ledger {
	o := &overlay{base: r, writes: map[string][]byte{}}
	return &ledger{state: &state{r: o}, pending: o, block: b}
}

func open(r Reader, b Block) *ledger {
	l := newLedger(r, b)
	l.channel = l.state.channel()
	return l
}

func (l *ledger) run(tx Tx) error {
	if tx.action == nil || tx.channel != l.channel.ID {
		return fault.Invalid.Errorf("the transaction is not for channel %q", l.channel.Name)
	}
	if err := tx.check(); err != nil {
		return err
	}
	if err := l.admit(tx); err != nil {
		return err
	}
	signer, ok := l.current(tx.Signer())
	if !ok {
		if _, joins := tx.action.(Join); !joins {
			return fault.Refused.Errorf("account %s is no member of channel %q: ask its owner for an invite", tx.Signer(), l.channel.Name)
		}
		signer.Account = tx.Signer()
	}
	return tx.action.apply(l, signer)
}

// outcome puts a failure of the store before a refusal, which it may have caused.
func (l *ledger) outcome(refusal error) error {
	if l.err != nil {
		return l.err
	}
	return refusal
}

func (l *ledger) commit(s Store) ([]Event, error) {
	if l.err != nil {
		return nil, l.err
	}
	if err := l.pending.flush(s); err != nil {
		return nil, fault.Other.Errorf("write the ledger: %w", err)
	}
	return l.events, nil
}

func put[T any](l *ledger, k key, v T) { l.pending.writes[string(k)] = codec.Encode(v) }

func (l *ledger) remove(k key) { l.pending.writes[string(k)] = nil }

func (l *ledger) emit(e Event) { l.events = append(l.events, e) }

func (l *ledger) saveChannel() { put(l, keyChannel, l.channel) }

// next raises the counter at k and returns it.
func (l *ledger) next(k key) uint64 {
	n, _ := get[uint64](l.state, k)
	put(l, k, n+1)
	return n + 1
}

// sum adds amounts of credit that exist. All credit together fits in a Credit,
// so an overflow means that the state is damaged.
func (l *ledger) sum(a, b Credit) Credit {
	if a > math.MaxUint64-b {
		l.fail("the ledger holds more credit than was issued")
	}
	return a + b
}

func (l *ledger) ownerOnly(signer Member, what string) error {
	if signer.Account != l.channel.Owner {
		return fault.Refused.Errorf("only the owner of channel %q can %s", l.channel.Name, what)
	}
	return nil
}

func activeOnly(signer Member, what string) error {
	if signer.State != StateActive {
		return fault.Refused.Errorf("only an active provider can %s, and this account's state is %s", what, signer.State)
	}
	return nil
}
