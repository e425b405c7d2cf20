// Package link stands between the nodes of a simulation and their TCP sockets
// on loopback. It delays, slows and cuts what they send each other.
package link

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/surety-store/surety/sim/internal/scenario"
)

// segment is the payload of one packet.
const segment = 1460

// Everyone stands for all nodes, those attached later too.
const Everyone = "*"

// Rule applies to the paths between each of Nodes and each of To, both ways.
// An empty To stands for all nodes. With Cut it stands for all the others.
type Rule struct {
	Nodes, To []string
	scenario.Quality
	// Cut lets nothing through, and tells neither side, as a failed router would.
	Cut bool
	// Worsen keeps what is worse in the path already. Otherwise Quality replaces it.
	Worsen bool
}

func (r Rule) covers(a, b string) bool {
	among := func(names []string, name string) bool {
		return slices.Contains(names, name) || slices.Contains(names, Everyone)
	}
	from := func(a, b string) bool {
		if len(r.To) == 0 {
			return among(r.Nodes, a) && (!r.Cut || !slices.Contains(r.Nodes, b))
		}
		return among(r.Nodes, a) && among(r.To, b)
	}
	return from(a, b) || from(b, a)
}

// Imposed is a rule in force.
type Imposed struct {
	rule    Rule
	network *Network
	met     atomic.Bool
}

// Met reports whether any traffic has come under the rule. For a rule that
// worsens, only a path counts that it makes worse than the lasting rules do.
func (i *Imposed) Met() bool { return i.met.Load() }

// Lift ends the rule. What it held up goes on.
func (i *Imposed) Lift() {
	i.network.change(func(rules []*Imposed) []*Imposed {
		return slices.DeleteFunc(rules, func(other *Imposed) bool { return other == i })
	})
}

// Network is all the links of one simulation. It is safe for concurrent use.
type Network struct {
	mu      sync.Mutex
	names   map[string]string // by address
	rules   []*Imposed
	changed chan struct{}
	free    map[[2]string]time.Time // when each direction has sent what it was given
	sent    map[string]int64
	conns   map[*conn]bool
	random  *rand.Rand
}

// New returns a network of perfect links.
func New(seed int64) *Network {
	return &Network{
		names: map[string]string{}, changed: make(chan struct{}), free: map[[2]string]time.Time{},
		sent: map[string]int64{}, conns: map[*conn]bool{}, random: rand.New(rand.NewPCG(uint64(seed), 0)),
	}
}

// Attach puts a node that listens at address on the network.
func (n *Network) Attach(name, address string) Dialer {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.names[address] = name
	return Dialer{n, name}
}

// Impose puts a rule over those before it.
func (n *Network) Impose(r Rule) *Imposed {
	i := &Imposed{rule: r, network: n}
	n.change(func(rules []*Imposed) []*Imposed { return append(rules, i) })
	return i
}

func (n *Network) change(fn func([]*Imposed) []*Imposed) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.rules = fn(n.rules)
	close(n.changed)
	n.changed = make(chan struct{})
}

// Reset breaks a node's connections, as the end of its process would.
func (n *Network) Reset(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for c := range n.conns {
		if c.from == name || c.to == name {
			c.reset()
		}
	}
}

// Sent returns how many bytes a node has put on its links.
func (n *Network) Sent(name string) int64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.sent[name]
}

// open waits until nothing cuts the path, and returns its quality.
func (n *Network) open(ctx context.Context, from, to string) (q scenario.Quality, _ error) {
	for {
		n.mu.Lock()
		cut, changed := false, n.changed
		var lasting scenario.Quality
		q = lasting
		for _, i := range n.rules {
			switch r := i.rule; {
			case !r.covers(from, to):
				continue
			case r.Cut:
				cut = true
			case !r.Worsen:
				q, lasting = r.Quality, r.Quality
			case lasting.Worst(r.Quality) == lasting:
				continue
			default:
				q = q.Worst(r.Quality)
			}
			i.met.Store(true)
		}
		n.mu.Unlock()
		if !cut {
			return q, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return q, ctx.Err()
		}
	}
}

// schedule returns when size bytes have left, and when they arrive. All
// connections between two nodes share the path's bandwidth.
func (n *Network) schedule(from, to string, q scenario.Quality, size int) (left, arrives time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sent[from] += int64(size)
	left = time.Now()
	if speed := throughput(q); speed > 0 {
		// A sleep that ran over is made good, or timers would set the speed.
		const slack = 5 * time.Millisecond
		path := [2]string{from, to}
		if left = left.Add(-slack); n.free[path].After(left) {
			left = n.free[path]
		}
		left = left.Add(time.Duration(float64(size) / speed * float64(time.Second)))
		n.free[path] = left
	}
	arrives = left.Add(q.Delay)
	if packets := float64((size + segment - 1) / segment); n.random.Float64() > math.Pow(1-q.Loss, packets) {
		arrives = arrives.Add(roundTrip(q)) // the lost one is sent again
	}
	return left, arrives
}

func roundTrip(q scenario.Quality) time.Duration { return max(2*q.Delay, time.Millisecond) }

// throughput is the bandwidth, or less if TCP would not reach it at this loss,
// by the formula of Mathis and others. It is 0 for no limit.
func throughput(q scenario.Quality) float64 {
	limit := float64(q.Bandwidth)
	if q.Loss > 0 {
		if reached := segment / roundTrip(q).Seconds() * math.Sqrt(1.5/q.Loss); limit == 0 || reached < limit {
			return reached
		}
	}
	return limit
}

// Dialer makes one node's connections.
type Dialer struct {
	network *Network
	name    string
}

// DialContext connects to another node of the network, and to nothing else.
func (d Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	n := d.network
	n.mu.Lock()
	to, known := n.names[address]
	n.mu.Unlock()
	if !known {
		return nil, fmt.Errorf("%s is no node of this simulation", address)
	}
	q, err := n.open(ctx, d.name, to)
	if err == nil {
		err = sleepUntil(ctx, time.Now().Add(2*q.Delay))
	}
	if err != nil {
		return nil, err
	}
	socket, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return n.carry(d.name, to, socket), nil
}

func sleepUntil(ctx context.Context, t time.Time) error {
	if wait := time.Until(t); wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
