package chain

import (
	"context"
	"crypto/ed25519"
	"errors"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxInFlight is the most submissions gossiped at once. Others wait their turn.
	maxInFlight = 256
	// The wait between repeats doubles from firstRepeat to lastRepeat.
	firstRepeat = 100 * time.Millisecond
	lastRepeat  = 2 * time.Second
	// repeatPerByte lengthens the first for a batch, which is slow to reach a block and dear to try again.
	repeatPerByte = 100 * time.Microsecond
	// repeatSpacing is the least wait for each submission in flight. Otherwise, on
	// a busy machine, the repeats of a burst would crowd out its first copies.
	repeatSpacing = 25 * time.Millisecond
	// blockPatience is how long a submission waits with no block at all.
	blockPatience = 20 * time.Second
	// txPatience is how long it waits while blocks come without it.
	txPatience = 2 * time.Minute
	// rememberedBlocks is how long past its expiry the rules remember that a
	// transaction was applied, at the least.
	rememberedBlocks = 50
)

// Submit signs a, gossips it, and repeats it until it is final: on return View
// shows it. A refusal by the rules comes back quickly, with its kind. With no
// block for 20 seconds, or when ctx ends, Submit gives fault.Unavailable, and
// the action may still take effect. It may be called before Run.
func (c *Chain) Submit(ctx context.Context, key ed25519.PrivateKey, a bond.Action) error {
	s := c.newSubmission(ctx)
	for {
		if err := s.catchUp(); err != nil {
			return err
		}
		head := c.Head()
		s.openAt = head.Height
		err := s.deliver(bond.Sign(c.id, key, a, head.Time, head.Height))
		if !errors.Is(err, bond.ErrExpired) {
			return err
		}
		if c.Head().Height > s.openAt+rememberedBlocks {
			return fault.Unavailable.Errorf("this node fell too far behind the ledger to tell whether the change took effect: look before you repeat it")
		}
		// The transaction was not applied and now never can be, so another cannot double it.
	}
}

// Relay is Submit for a transaction that someone else signed, such as a join.
func (c *Chain) Relay(ctx context.Context, tx bond.Tx) error { return c.newSubmission(ctx).deliver(tx) }

// submission is the course of one action.
type submission struct {
	chain   *Chain
	ctx     context.Context
	height  bond.Height // the last one seen
	blockAt time.Time   // when it was first seen
	sentAt  time.Time   // when the action was first gossiped
	openAt  bond.Height // the last height at which its transaction was known to be unapplied and good
}

func (c *Chain) newSubmission(ctx context.Context) *submission {
	return &submission{chain: c, ctx: ctx, height: c.Head().Height, blockAt: time.Now()}
}

// deliver returns nil once tx is applied.
func (s *submission) deliver(tx bond.Tx) error {
	c := s.chain
	// Peers would hold a malformed transaction against this node.
	if _, err := c.parsed.parse(c.id, tx.Bytes()); err != nil {
		return err
	}
	if err := s.catchUp(); err != nil {
		return err
	}
	if err := s.takeSlot(); err != nil {
		return err
	}
	defer func() { <-c.slots }()

	t := (*c.topics.Load())[topicOf(tx.Action())]
	var last, turn time.Time // of the last copy, and of the next once it has room in the node's ration
	var pause time.Duration
	next := func() time.Duration {
		if turn.IsZero() {
			return time.Until(last.Add(max(pause, time.Duration(len(c.slots))*repeatSpacing)))
		}
		return time.Until(turn)
	}
	for {
		changed := c.Changed()
		if turn.IsZero() && next() <= 0 {
			turn = time.Now().Add(t.Reserve(tx.Bytes()))
		}
		due := !turn.IsZero() && next() <= 0
		// Trying all that is in flight after every block would starve the node that makes them.
		if due || c.Head().Height >= s.openAt+rememberedBlocks/2 {
			if done, err := s.outcome(tx); done {
				return err
			}
		} else if done, err := c.tip.Load().applied(tx); done {
			return err
		}
		if due {
			s.publish(t, tx)
			last, turn, pause = time.Now(), time.Time{}, min(max(2*pause, firstRepeat, time.Duration(len(tx.Bytes()))*repeatPerByte), lastRepeat)
		}
		if err := s.wait(changed, next()); err != nil {
			return err
		}
	}
}

func (s *submission) publish(t topic, tx bond.Tx) {
	if s.sentAt.IsZero() {
		s.sentAt = time.Now()
	}
	if err := t.Publish(s.ctx, tx.Bytes()); err != nil {
		s.chain.cfg.Log.Debug("gossip a transaction", "err", err)
	}
}

// outcome reports whether the course of tx has ended, and how.
func (s *submission) outcome(tx bond.Tx) (done bool, err error) {
	done, err = s.verdict(tx)
	if err == nil {
		return done, nil
	}
	// The caller may be acting on news from another node, and a refusal must not be stale.
	s.chain.Sync(s.ctx)
	if err := s.catchUp(); err != nil {
		return true, err
	}
	return s.verdict(tx)
}

func (s *submission) verdict(tx bond.Tx) (done bool, err error) {
	tip := s.chain.tip.Load()
	if done, err := tip.applied(tx); done {
		return true, err
	}
	// Unavailable means that the signer has seen blocks which this node has not.
	if err := tip.check(tx); err != nil && fault.Of(err) != fault.Unavailable {
		return true, err
	}
	s.openAt = tip.head.Height
	return false, nil
}

// applied reports whether tx is applied, or else that cannot be read.
func (s *snapshot) applied(tx bond.Tx) (done bool, _ error) {
	done, err := bond.NewView(s).Applied(tx.ID())
	return done || err != nil, err
}

func (s *submission) catchUp() error {
	for {
		changed := s.chain.Changed()
		switch standing(s.chain.standing.Load()) {
		case caughtUp:
			return nil
		case shutOut:
			return fault.Refused.Errorf("the providers of channel %q do not count this node as a member: "+
				"ask its owner for an invite", s.chain.cfg.Genesis.Name)
		case behind:
		}
		if err := s.wait(changed, time.Second); err != nil {
			return err
		}
	}
}

func (s *submission) takeSlot() error {
	for {
		select {
		case s.chain.slots <- struct{}{}:
			return nil
		case <-s.ctx.Done():
		case <-s.chain.life.Done():
		case <-time.After(time.Second):
		}
		if err := s.giveUp(); err != nil {
			return err
		}
	}
}

// wait pauses until changed is closed or d has passed.
func (s *submission) wait(changed <-chan struct{}, d time.Duration) error {
	select {
	case <-changed:
		if s.ctx.Err() == nil {
			return nil
		}
	case <-time.After(d):
	case <-s.ctx.Done():
	case <-s.chain.life.Done():
	}
	return s.giveUp()
}

// giveUp returns an error if there is reason to wait no longer.
func (s *submission) giveUp() error {
	c := s.chain
	if height := c.Head().Height; height != s.height {
		s.height, s.blockAt = height, time.Now()
	}
	var cause error
	switch {
	case s.ctx.Err() != nil:
		cause = s.ctx.Err()
	case c.life.Err() != nil:
		cause = context.Cause(c.life)
	case time.Since(s.blockAt) > blockPatience:
		cause = errors.New("no block for " + blockPatience.String() + ", so too few providers may be running or reachable")
	case !s.sentAt.IsZero() && time.Since(s.sentAt) > txPatience:
		cause = errors.New("no provider took it up in " + txPatience.String())
	default:
		return nil
	}
	if s.sentAt.IsZero() {
		return fault.Unavailable.Errorf("cannot reach the ledger's tip, so nothing was submitted: %w; see `surety status`", cause)
	}
	return fault.Unavailable.Errorf("the ledger has not confirmed the change: %w; it may still take effect; see `surety status`", cause)
}
