package play

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"golang.org/x/time/rate"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/p2p"
	"github.com/surety-store/surety/sim/internal/scenario"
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
		return a.impersonate(ctx, id, func(topic *p2p.Topic) (err error) {
			effect, err = a.pour(ctx, topic, message)
			return err
		})
	})
	return effect, err
}

func (a *act) pour(ctx context.Context, topic *p2p.Topic, message func() []byte) (string, error) {
	a.note("%s begins to gossip %g messages a second: %s ones", a.name(), a.Rate, a.With)
	pouring, stop := context.WithCancel(ctx)
	var count atomic.Int64
	var pourer sync.WaitGroup
	pourer.Go(func() {
		for pace := rate.NewLimiter(rate.Limit(a.Rate), 1+int(a.Rate/20)); pace.Wait(pouring) == nil; {
			if topic.Publish(pouring, message()) == nil {
				count.Add(1)
			}
		}
	})
	before, start := a.cluster.Links.Sent(a.node.Name), time.Now()
	stream.Sleep(ctx, a.For)
	starved := a.probe(ctx)
	stop()
	pourer.Wait()
	const leastMessage = 78
	sent := a.cluster.Links.Sent(a.node.Name) - before
	switch {
	case starved != nil:
		return "", breach(fmt.Sprintf("no put went through while %s flooded the channel: %v", a.name(), starved))
	case count.Load() == 0 || sent < leastMessage*count.Load()/2:
		return "", errors.New("the messages did not leave the flooder")
	}
	return fmt.Sprintf("%s gossiped %s messages in %.1f s, %s in all, and puts went on", a.name(), humanize.Comma(count.Load()), time.Since(start).Seconds(), humanize.IBytes(uint64(sent))), nil
}

func (a *act) impersonate(ctx context.Context, id bond.ChannelID, use func(*p2p.Topic) error) (err error) {
	dir, err := os.MkdirTemp(a.Dir, a.node.Name+".flood-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	host, err := p2p.NewHost(p2p.Config{Key: a.node.Keys.Node, Listen: []multiaddr.Multiaddr{multiaddr.StringCast(a.node.Address)}, Dialer: a.node.Dialer})
	if err != nil {
		return err
	}
	var running sync.WaitGroup
	defer running.Wait()
	defer func() { err = errors.Join(err, host.Close()) }()
	var hubs everyone
	for _, n := range a.cluster.Named(a.ProviderNames()...) {
		hubs = append(hubs, peer.AddrInfo{ID: n.ID, Addrs: []multiaddr.Multiaddr{multiaddr.StringCast(n.Address)}})
	}
	channel, err := host.Channel(p2p.ChannelConfig{ID: id.String(), Dir: dir, Roster: hubs})
	if err != nil {
		return err
	}
	topic, err := channel.Topic("ledger/1", func(peer.ID, []byte) p2p.Verdict { return p2p.Accept })
	if err != nil {
		return err
	}
	running.Go(func() { _ = channel.Run(ctx) })
	return use(topic)
}

// everyone is a roster of these hubs, and of anyone as a member.
type everyone []peer.AddrInfo

func (everyone) IsMember(peer.ID) bool    { return true }
func (e everyone) Hubs() []peer.AddrInfo  { return e }
func (everyone) Changed() <-chan struct{} { return nil }
