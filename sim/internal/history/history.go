// Package history is the record of a simulation, and the rules that it must keep.
package history

import "time"

// History is what the users of a run saw, what was done to it, and how it ended.
// Nodes go by their names, and times count from the start of the workload.
type History struct {
	Nodes   []Node
	Ops     []Op
	Faults  []Fault
	Events  []Event
	Samples []Sample
	Lies    []Lie
	Ledgers []Ledger // as seen during the run
	End     End

	PutWithin time.Duration // what the scenario promises of every put, or 0
}

// Node is one that took part.
type Node struct{ Name, ID string }

// Verb is what a user asked for.
type Verb string

// The verbs.
const (
	Put    Verb = "put"
	Get    Verb = "get"
	Remove Verb = "remove"
	Append Verb = "append"
	Read   Verb = "read"
)

// Verbs lists them all.
var Verbs = []Verb{Put, Get, Remove, Append, Read}

// Op is one request. One that failed may still have taken effect.
type Op struct {
	Verb       Verb
	Node       string
	Start, End time.Duration
	Err        string // empty if it was acknowledged
	Final      bool   // it was made after all faults had ended, to check the run
	Probe      bool   // a fault made it for its own ends, and not the workload

	Subject string // the file's or the feed's name in this run
	Wrong   bool   // a get delivered a byte that was not put, or claimed success with too few

	Value   string   // of an append
	Next    int      // the feed's length after it
	Entries []string // of a read, from the first
	Stale   bool     // the read warned that another might show more, or less
	Forked  bool     // the read showed a fork
}

// OK reports whether the request was acknowledged.
func (o Op) OK() bool { return o.Err == "" }

// Fault is one that the scenario asked for.
type Fault struct {
	Kind       string
	Nodes      []string
	Start, End time.Duration
	Effect     string // what shows that it happened; empty if nothing does
	Problem    string // why not
	Breach     string // how the channel failed to meet it, beyond what other rules see
}

// EventKind is what the ledger recorded.
type EventKind string

// The kinds of event.
const (
	Reported  EventKind = "reported"
	Burned    EventKind = "burned"
	Suspended EventKind = "suspended"
	Activated EventKind = "activated"
)

// BadBytes is the charge that burns a bond.
const BadBytes = "bad-bytes"

// Event is a step of the ledger against a node, or for it.
type Event struct {
	Kind     EventKind
	At       time.Duration
	Height   int64
	Node, By string
	Charge   string
}

// Sample is the state of the disks and the wire at one time.
type Sample struct {
	At     time.Duration
	Files  int
	Least  int // whole copies of a file, on providers that run
	Mean   float64
	Wasted int64 // bytes of wrong blocks so far
}

// Lie is what one node did to others.
type Lie struct {
	Node string
	// Victims counts those of the other Providers, active at the start, that it would lie to.
	Victims, Providers int
	Wasted             []Waste
}

// Waste is the wrong blocks sent to one node between two of its starts.
type Waste struct {
	Victim string
	Bytes  int64
}

// Ledger is one node's copy at one block.
type Ledger struct {
	Node   string
	Height int64
	Hash   string
	// Held is all credit, bonds and deposits, added up.
	Issued, Burned, Held uint64
}

// End is the state once the faults are over, and the channel has had time to mend.
type End struct {
	At      time.Duration
	Ledgers []Ledger // of every member that should be running
	Burned  []string
	Granted uint64 // by the genesis and the invites that were used
	Copies  []Copies
	Failed  []string // nodes that stopped or would not start, with their errors
}

// Copies counts the active providers on whose disks the run itself found a file whole.
type Copies struct {
	File          string
	Whole, Wanted int
}

// Kept returns the files that were acknowledged, and that no one tried to remove.
func (h *History) Kept() (files []string) {
	removed := map[string]bool{}
	for _, op := range h.Ops {
		removed[op.Subject] = removed[op.Subject] || op.Verb == Remove
	}
	for _, op := range h.Ops {
		if op.Verb == Put && op.OK() && !removed[op.Subject] {
			files = append(files, op.Subject)
		}
	}
	return files
}

// Writes counts the puts and appends that were acknowledged.
func (h *History) Writes() (n int) {
	for _, op := range h.Ops {
		if op.OK() && (op.Verb == Put || op.Verb == Append) {
			n++
		}
	}
	return n
}

// Wasted adds up all wrong blocks.
func (h *History) Wasted() (total int64) {
	for _, lie := range h.Lies {
		for _, w := range lie.Wasted {
			total += w.Bytes
		}
	}
	return total
}
