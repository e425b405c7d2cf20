// Package scenario reads the TOML files that describe simulations.
// docs/simulation.md has their keys.
package scenario

import "time"

// Scenario is a channel, what its members do, and what goes wrong.
type Scenario struct {
	Name     string // as the user gave it: a built-in name or a path
	Summary  string
	Duration time.Duration // of the workload
	Patience time.Duration // for a fault to take effect, and for the channel to mend

	Providers, Members int
	Extras             []string // members with names of their own, and no part in the workload

	Settings []Setting
	Links    []Link // the first is for all pairs; later ones override it
	Workload Workload
	Faults   []Fault

	written place // its keys are whole paths, such as workload.puts
}

// Setting is given to `channel set`.
type Setting struct{ Key, Value string }

// Link is the path between each of Nodes and each of To, in both directions.
type Link struct {
	Nodes, To []string
	Quality
	place
}

// Quality is how a path treats bytes. The zero value is a perfect path.
type Quality struct {
	Delay     time.Duration // one way
	Bandwidth int64         // bytes a second each way; 0 for no limit
	Loss      float64       // the share of packets
}

// Worst returns the worse of two qualities in each respect.
func (q Quality) Worst(other Quality) Quality {
	if q.Bandwidth == 0 || other.Bandwidth != 0 && other.Bandwidth < q.Bandwidth {
		q.Bandwidth = other.Bandwidth
	}
	q.Delay, q.Loss = max(q.Delay, other.Delay), max(q.Loss, other.Loss)
	return q
}

// Workload has rates a second, for the whole channel.
type Workload struct {
	Puts, Gets, Removes, Appends, Reads float64
	MinSize, MaxSize                    int64
	PutWithin                           time.Duration // 0 for no promise
}

// Kind is a kind of fault.
type Kind string

// The kinds of fault.
const (
	Lie        Kind = "lie"
	Frame      Kind = "frame"
	Unbonded   Kind = "unbonded"
	Discard    Kind = "discard"
	Rot        Kind = "rot"
	Stop       Kind = "stop"
	Crash      Kind = "crash"
	Destroy    Kind = "destroy"
	Join       Kind = "join"
	Drain      Kind = "drain"
	Partition  Kind = "partition"
	Degrade    Kind = "degrade"
	Reassign   Kind = "reassign"
	Rollback   Kind = "rollback"
	Fork       Kind = "fork"
	Flood      Kind = "flood"
	Skew       Kind = "skew"
	Overcharge Kind = "overcharge"
	Random     Kind = "random"
)

// Drawable is every kind that a random fault can turn into.
var Drawable = []Kind{Lie, Frame, Unbonded, Discard, Rot, Stop, Crash, Destroy, Join, Drain, Partition, Degrade, Reassign, Rollback, Fork, Flood, Skew, Overcharge}

// Fault is one thing that goes wrong. Its kind decides which fields count.
type Fault struct {
	Kind    Kind
	At, For time.Duration
	Nodes   []string // those that do it, or that it happens to
	To      []string // their victims
	Size    int64
	Count   int
	Rate    float64
	By      time.Duration // may be negative
	With    string
	Role    string
	Quality
	place
}

// What a flood is made of.
const (
	Garbage = "garbage" // no transactions at all
	Refused = "refused" // well signed, and against the rules
	Valid   = "valid"   // allowed, and of no use
)

// place is where a table and each of its keys were written, for errors.
type place struct {
	where string
	keys  map[string]string
}

// of returns the place of the first of the keys that was written, or else the table's.
func (p place) of(keys ...string) string {
	for _, key := range keys {
		if where, ok := p.keys[key]; ok {
			return where
		}
	}
	return p.where
}
