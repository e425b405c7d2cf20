// Package node wires a home's store, host and channels together, and carries
// out what the commands ask. It has no rules of its own.
package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/admit"
	"github.com/surety-store/surety/internal/bitswap"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/meter"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/p2p"
	"github.com/surety-store/surety/peering"
)

// Options shape a node.
type Options struct {
	Config home.Config
	// Offline opens the store alone, for a command given while no node runs.
	Offline bool
	Log     *slog.Logger
	World   World
}

// World is what a simulation puts around a node. No flag or variable sets any of it.
type World struct {
	WrapSender func(peering.Sender) peering.Sender // see peering.Config
	Dialer     p2p.Dialer
	Clock      func() time.Time // the machine's, for all that other nodes get to see of it
}

// Observer hears the news of a long request, from any goroutine.
type Observer func(client.Event)

func (o Observer) notice(format string, args ...any) {
	o(client.Event{Notice: fmt.Sprintf(format, args...)})
}

func (o Observer) phase(name string) cas.Progress {
	return func(done, total int64) { o(client.Event{Phase: name, Done: done, Total: total}) }
}

// Node is safe for concurrent use between Open and Close.
type Node struct {
	options Options
	home    *home.Home
	keys    home.Keys
	id      peer.ID
	account bond.Account
	log     *slog.Logger
	now     func() time.Time
	store   *cas.Store
	host    *p2p.Host       // nil when offline
	bitswap *bitswap.Server // likewise
	limiter *meter.Limiter
	feeds   nodeFeeds
	tasks   nodeTasks
	puts    putsUnderWay

	gatewayURL string // of its listener, if it has one

	forming  sync.Mutex // one create or join at a time
	mu       sync.Mutex
	channels []*channel
	added    chan struct{} // tells Run of a new channel
}

// Open opens the store and, unless offline, the ports and channels. The
// caller holds the home's lease.
func Open(h *home.Home, o Options) (_ *Node, err error) {
	n := &Node{options: o, home: h, log: o.Log, added: make(chan struct{}, 1)}
	if n.now = o.World.Clock; n.now == nil {
		n.now = time.Now
	}
	n.limiter = meter.NewLimiter(meter.Limits{
		Send: o.Config.SendLimit.Bytes, Receive: o.Config.ReceiveLimit.Bytes,
		Anonymous: o.Config.AnonymousLimit.Bytes, Auto: o.Config.AnonymousLimit.Auto,
	})
	if n.keys, err = h.Keys(); err != nil {
		return nil, err
	}
	n.id, n.account = p2p.IDOf(n.keys.Node), bond.AccountOf(n.keys.Account)
	n.store, err = cas.Open(h.Path(), cas.Options{
		Log: o.Log, Quota: o.Config.Quota.Bytes, Bucket: o.Config.Store, Owner: n.id.String(), Brief: o.Offline,
	})
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, n.Close())
		}
	}()
	if !o.Offline {
		if err := n.checkFeeds(); err != nil {
			return nil, err
		}
		if n.host, err = n.listen(); err != nil {
			return nil, err
		}
		n.bitswap = bitswap.Serve(n.host, n.lenders)
	}
	dirs, err := os.ReadDir(h.Path(channelsDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, dir := range dirs {
		if !dir.IsDir() {
			continue
		}
		membership, err := n.readMembership(dir.Name())
		if errors.Is(err, fs.ErrNotExist) {
			if err := n.checkNeverJoined(dir.Name()); err != nil {
				return nil, err
			}
			continue
		} else if err != nil {
			return nil, err
		}
		if _, err := n.openChannel(membership); err != nil {
			return nil, err
		}
	}
	if n.host != nil {
		admit.ServeRecovery(n.host, func() (desks []*admit.Desk) {
			for _, c := range n.all() {
				desks = append(desks, c.desk)
			}
			return desks
		})
	}
	return n, nil
}

// Run scrubs the store and takes part in the channels, those added later too,
// until ctx ends or one of them fails.
func (n *Node) Run(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return n.store.Scrub(ctx, n.options.Config.ScrubRate.Bytes) })
	for started := 0; ; {
		for _, c := range n.all()[started:] {
			g.Go(func() error { return c.run(ctx, n) })
			started++
		}
		select {
		case <-n.added:
		case <-ctx.Done():
			return g.Wait()
		}
	}
}

// Close releases everything, once Run and all requests have ended.
func (n *Node) Close() error {
	if n.bitswap != nil {
		n.bitswap.Close()
	}
	var errs []error
	for _, c := range n.all() {
		errs = append(errs, c.close())
	}
	if n.host != nil {
		errs = append(errs, n.host.Close())
	}
	return errors.Join(append(errs, n.feeds.close(), n.store.Close())...)
}

// ID returns the node's peer ID.
func (n *Node) ID() peer.ID { return n.id }

func (n *Node) all() []*channel {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.channels)
}

// online fails unless this is a running node.
func (n *Node) online() error {
	if n.host == nil {
		return fault.Unavailable.Errorf("no node is running on %s\nstart one with `surety run`", n.home.Path())
	}
	return nil
}

// minIDPrefix is how much of a channel's ID it takes to name it.
const minIDPrefix = 6

// matching returns the channels that the user means: all of them for "".
func (n *Node) matching(name string) ([]*channel, error) {
	all := n.all()
	if name = text.Unwrap(name); name == "" {
		return all, nil
	}
	found := slices.DeleteFunc(slices.Clone(all), func(c *channel) bool {
		return !strings.EqualFold(c.name, name) && (len(name) < minIDPrefix || !strings.HasPrefix(c.id, strings.ToLower(name)))
	})
	if len(found) == 0 {
		return nil, fault.Refused.Errorf("this node is no member of a channel named %q\nits channels: %s", name, listChannels(all))
	}
	return found, nil
}

// channel returns the one channel that a request is for, on a running node.
func (n *Node) channel(name string) (*channel, error) {
	if err := n.online(); err != nil {
		return nil, err
	}
	switch found, err := n.matching(name); {
	case err != nil:
		return nil, err
	case len(found) == 0:
		return nil, fault.Refused.Errorf("this node is no member of any channel\nstart one with `surety channel create NAME`, or use an invite with `surety join TOKEN`")
	case len(found) > 1:
		return nil, fault.Invalid.Errorf("say which channel with --channel and its name or ID: %s", listChannels(found))
	default:
		return found[0], nil
	}
}

func listChannels(channels []*channel) string {
	if len(channels) == 0 {
		return "none"
	}
	names := make([]string, len(channels))
	for i, c := range channels {
		names[i] = fmt.Sprintf("%s (%.8s)", c.name, c.id)
	}
	return strings.Join(names, ", ")
}
