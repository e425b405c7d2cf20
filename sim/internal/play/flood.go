package play

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/scenario"
)

// mostAtOnce keeps a flood's frames within what a router reads.
const mostAtOnce = 500

// flood puts a bare host with the member's keys in place of its node, since a
// node refuses to gossip such things. The flood lasts For, and then until a put
// that began in it has been acknowledged.
func (a *act) flood(ctx context.Context) (effect string, _ error) {
	var id bond.ChannelID
	var head chain.Head
	if err := insist(ctx, func() error {
		return a.node.WithLedger(ctx, func(_ context.Context, ledger *chain.Chain) error { id, head = ledger.ID(), ledger.Head(); return nil })
	}); err != nil {
		return "", err
	}
	message := map[string]func() []byte{
		scenario.Garbage: func() []byte { return []byte(rand.Text() + rand.Text() + rand.Text()) },
		scenario.Refused: func() []byte {
			return bond.Sign(id, a.node.Keys.Account, bond.Issue{To: bond.AccountOf(a.node.Keys.Account), Amount: 1}, head.Time, head.Height).Bytes()
		},
		scenario.Valid: func() []byte {
			return bond.Sign(id, a.node.Keys.Account, bond.PostBond{Amount: 1}, head.Time, head.Height).Bytes()
		},
	}[a.With]
	err := a.outage(ctx, a.node.Stop, func() error {
		return a.impersonate(ctx, id, func(m *megaphone) (err error) {
			effect, err = a.pour(ctx, m, message)
			return err
		})
	})
	return effect, err
}

func (a *act) pour(ctx context.Context, m *megaphone, message func() []byte) (string, error) {
	a.note("%s begins to gossip %g messages a second: %s ones", a.name(), a.Rate, a.With)
	pouring, stop := context.WithCancel(ctx)
	var count int64
	var pourer errgroup.Group
	pourer.Go(func() (err error) {
		atOnce := min(1+int(a.Rate/50), mostAtOnce)
		for pace := rate.NewLimiter(rate.Limit(a.Rate), atOnce); err == nil && pace.WaitN(pouring, atOnce) == nil; count += int64(atOnce) {
			err = m.shout(atOnce, message)
		}
		return err
	})
	start := time.Now()
	stream.Sleep(ctx, a.For)
	unheard := insist(ctx, func() error { return a.heard(ctx, m) })
	starved := a.probe(ctx)
	stop()
	err := errors.Join(pourer.Wait(), unheard)
	if starved != nil {
		err = breach(fmt.Sprintf("no put went through while %s flooded the channel: %v", a.name(), starved))
	}
	return fmt.Sprintf("%s gossiped %s messages in %.1f s, %s in all, and puts went on",
		a.name(), humanize.Comma(count), time.Since(start).Seconds(), humanize.IBytes(uint64(m.written.Load()))), err
}

// heard returns nil once the providers have taken some of the flood and, if it is valid, applied some.
func (a *act) heard(ctx context.Context, m *megaphone) error {
	if m.written.Load() == 0 {
		return errors.New("the messages did not leave the flooder")
	} else if a.With != scenario.Valid {
		return nil
	}
	return a.owner.WithLedger(ctx, func(_ context.Context, ledger *chain.Chain) error {
		flooder, err := ledger.View().MemberByNode(a.node.ID)
		if err == nil && flooder.Bond == 0 {
			err = errors.New("none of the transactions reached the ledger")
		}
		return err
	})
}
