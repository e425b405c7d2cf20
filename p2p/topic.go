package p2p

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// maxMessageSize is the most that one gossip message holds, in bytes.
const maxMessageSize = 256 << 10

// Verdict is what a topic's validator says of a message.
type Verdict uint8

// The verdicts.
const (
	Accept Verdict = iota + 1 // deliver it and pass it on
	Ignore                    // drop it; an honest peer could have sent it
	Reject                    // drop it, and lower the score of the peer it came from
)

// Topic is a stream of messages among a channel's members. Messages can be
// lost or reordered. Its methods are safe for concurrent use.
type Topic struct {
	c     *Channel
	name  string
	topic *pubsub.Topic
	sub   *pubsub.Subscription
}

// Topic joins a topic, which this node then relays until the channel closes.
// valid judges each message by a member, its author, before it is delivered or
// passed on. It is called from several goroutines and should not block.
func (c *Channel) Topic(name string, valid func(from peer.ID, data []byte) Verdict) (*Topic, error) {
	if !c.tasks.enter() {
		return nil, errClosed
	}
	defer c.tasks.leave()
	t := &Topic{c: c, name: name}
	if err := t.join(valid); err != nil {
		return nil, fmt.Errorf("join topic %q: %w", name, err)
	}
	return t, nil
}

func (t *Topic) join(valid func(peer.ID, []byte) Verdict) (err error) {
	c := t.c
	validate := func(_ context.Context, _ peer.ID, m *pubsub.Message) pubsub.ValidationResult {
		if !c.tasks.enter() {
			return pubsub.ValidationIgnore
		}
		defer c.tasks.leave()
		if len(m.Data) > maxMessageSize {
			return pubsub.ValidationReject
		}
		// The peer that relayed it may have a newer roster than ours.
		if !c.roster.IsMember(m.GetFrom()) {
			return pubsub.ValidationIgnore
		}
		if m.GetFrom() != c.Self() && !c.gossip.rations.admit(m.Message) {
			return pubsub.ValidationIgnore
		}
		switch valid(m.GetFrom(), m.Data) {
		case Accept:
			return pubsub.ValidationAccept
		case Reject:
			return pubsub.ValidationReject
		default:
			return pubsub.ValidationIgnore
		}
	}
	// The signature covers the topic, and so ties a message to this channel.
	full := string(c.protocol(t.name))
	router := c.gossip.router
	if err := router.RegisterTopicValidator(full, validate, pubsub.WithValidatorInline(true)); err != nil {
		return err
	}
	if t.topic, err = router.Join(full); err != nil {
		return err
	}
	if err := t.topic.SetScoreParams(&pubsub.TopicScoreParams{
		SkipAtomicValidation:           true,
		TopicWeight:                    1,
		TimeInMeshQuantum:              time.Second, // divided by, though it has no weight
		InvalidMessageDeliveriesWeight: invalidWeight,
		InvalidMessageDeliveriesDecay:  invalidDecay,
	}); err != nil {
		return err
	}
	t.sub, err = t.topic.Subscribe(pubsub.WithBufferSize(gossipQueue))
	return err
}

// Reserve takes room for data out of this node's ration, and returns how long to
// wait before publishing it. Peers stop hearing a member that outruns its ration.
func (t *Topic) Reserve(data []byte) time.Duration {
	now := time.Now()
	return t.c.gossip.rations.own.ReserveN(now, min(costOf(data), ownBurst)).DelayFrom(now)
}

// Publish sends data, at most 256 KiB, to every connected member that reads the
// topic, and to this node's own Next. The same bytes may be sent again. It
// fails if this node's own validator says Reject (fault.Invalid) or Ignore
// (fault.Unavailable), but not for want of peers.
func (t *Topic) Publish(ctx context.Context, data []byte) error {
	if len(data) > maxMessageSize {
		return fault.Invalid.Errorf("a message of %d bytes for topic %q is over the limit of %d", len(data), t.name, maxMessageSize)
	}
	err := t.topic.Publish(ctx, slices.Clone(data))
	verdict, judged := errors.AsType[pubsub.ValidationError](err)
	switch {
	case t.c.tasks.ctx.Err() != nil:
		return errClosed
	case err == nil:
		return nil
	case judged && verdict.Reason != pubsub.RejectValidationIgnored:
		return fault.Invalid.Errorf("publish on topic %q: %w", t.name, err)
	case judged && !t.c.roster.IsMember(t.c.Self()):
		return fault.Unavailable.Errorf("publish on topic %q: this node is not a member, or has not yet learned that it is", t.name)
	default:
		return fault.Unavailable.Errorf("publish on topic %q: %w", t.name, err)
	}
}

// Next waits for an accepted message, which the caller must not change. It
// fails only when ctx ends or the channel is closed.
func (t *Topic) Next(ctx context.Context) ([]byte, error) {
	wait, unlink := t.c.tasks.within(ctx)
	defer unlink()
	m, err := t.sub.Next(wait)
	switch {
	case err == nil:
		return m.Data, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	default:
		return nil, errClosed
	}
}
