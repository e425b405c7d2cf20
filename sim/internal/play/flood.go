package play

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/scenario"
)

const (
	framesPerSecond = 50
	// mostAtOnce keeps a flood's frames within what a router reads.
	mostAtOnce = 500
	// mostSigned is how many different messages a flood has. Then it repeats them.
	mostSigned = 100_000
)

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
	// A real flooder would not sign on its victims' cores while they suffer it.
	atOnce := min(1+int(a.Rate/framesPerSecond), mostAtOnce)
	frames := make([][]byte, 1+int(min(a.Rate*a.For.Seconds(), mostSigned))/atOnce)
	for i := range frames {
		var err error
		if frames[i], err = m.frame(atOnce, message); err != nil || ctx.Err() != nil {
			return "", errors.Join(err, ctx.Err())
		}
	}
	a.note("%s begins to gossip %g messages a second: %s ones", a.name(), a.Rate, a.With)
	pouring, stop := context.WithCancel(ctx)
	var pourer sync.WaitGroup
	start, sent := time.Now(), 0
	pourer.Go(func() {
		for ; pouring.Err() == nil; sent++ {
			m.shout(frames[sent%len(frames)])
			next := time.Duration(float64((sent+1)*atOnce) / a.Rate * float64(time.Second))
			stream.Sleep(pouring, time.Until(start.Add(next)))
		}
	})
	stream.Sleep(ctx, a.For)
	err := insist(ctx, func() error { return a.heard(ctx, m) })
	starved := a.probe(ctx)
	stop()
	pourer.Wait()
	if starved != nil {
		err = breach(fmt.Sprintf("no put went through while %s flooded the channel: %v", a.name(), starved))
	}
	return fmt.Sprintf("%s gossiped %s messages in %.1f s, %s in all, and puts went on",
		a.name(), humanize.Comma(int64(sent*atOnce)), time.Since(start).Seconds(), humanize.IBytes(uint64(m.written.Load()))), err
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
