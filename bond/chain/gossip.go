package chain

import (
	"context"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/p2p"
)

// The gossip topics. Each transaction belongs on exactly one.
const (
	commitmentsTopic = "commitments/1"
	reportsTopic     = "reports/1"
	ledgerTopic      = "ledger/1"
)

type topic interface {
	Reserve(data []byte) time.Duration
	Publish(ctx context.Context, data []byte) error
	Next(ctx context.Context) ([]byte, error)
}

// topics holds the topics by name.
type topics map[string]topic

func topicOf(a bond.Action) string {
	switch a.(type) {
	case bond.Commit, bond.ResetUpload, bond.Accept, bond.Disclaim, bond.Shed, bond.Move, bond.Delete, bond.Release, bond.RegisterFeed:
		return commitmentsTopic
	case bond.Report, bond.Retract:
		return reportsTopic
	default:
		return ledgerTopic
	}
}

func (c *Chain) joinTopics(net *p2p.Channel) (topics, error) {
	joined := topics{}
	for _, name := range []string{commitmentsTopic, reportsTopic, ledgerTopic} {
		t, err := net.Topic(name, func(_ peer.ID, data []byte) p2p.Verdict { return c.judge(name, data) })
		if err != nil {
			return nil, fmt.Errorf("join topic %s: %w", name, err)
		}
		joined[name] = t
	}
	return joined, nil
}

// judge does not consult the state: a node that lags must still relay.
func (c *Chain) judge(name string, data []byte) p2p.Verdict {
	if tx, err := c.parsed.parse(c.id, data); err != nil || topicOf(tx.Action()) != name {
		return p2p.Reject
	}
	return p2p.Accept
}

// listen is the only way into the mempool, for this node's own transactions too.
func (c *Chain) listen(ctx context.Context, t topic, e *engine) error {
	for {
		raw, err := t.Next(ctx)
		if err != nil {
			return fmt.Errorf("hear transactions: %w", err)
		}
		if own, _ := c.tip.Load().power(c.self); own > 0 {
			e.admit(raw)
		}
	}
}
