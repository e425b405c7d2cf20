package history

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// searchLimit bounds the search for an order of one feed's operations.
const searchLimit = time.Minute

func (h *History) checkFeeds(broke complain) {
	feeds := map[string][]Op{}
	for _, op := range h.Ops {
		if op.Verb == Append || op.Verb == Read {
			feeds[op.Subject] = append(feeds[op.Subject], op)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(feeds)) {
		switch log, ops := operations(feeds[name]); porcupine.CheckOperationsTimeout(logModel(log), ops, searchLimit) {
		case porcupine.Illegal:
			broke("no order of its %d appends and reads explains what was seen of %s", len(ops), name)
		case porcupine.Unknown:
			broke("no order was found for %s in %s", name, searchLimit)
		case porcupine.Ok:
		}
	}
}

// operations returns the longest log that anyone saw, and what must be put in order.
func operations(history []Op) (log []string, ops []porcupine.Operation) {
	for _, op := range history {
		if len(op.Entries) > len(log) {
			log = op.Entries
		}
	}
	positions := map[string]int{}
	for i, value := range log {
		positions[value] = i + 1
	}
	for _, op := range history {
		o := porcupine.Operation{Call: int64(op.Start), Return: int64(op.End)}
		switch {
		case op.Verb == Append && !op.OK():
			// It may take effect at any later time. If no one saw that, it need not have.
			if op.Next, o.Return = positions[op.Value], math.MaxInt64; op.Next == 0 {
				continue
			}
		case op.Verb == Read && (op.Stale || !op.OK()):
			// It claims only that the log is so at some time.
			if o.Call, o.Return = math.MinInt64, math.MaxInt64; len(op.Entries) == 0 {
				continue
			}
		}
		o.Input = op
		ops = append(ops, o)
	}
	return log, ops
}

// logModel is an append-only log that turns out to be the given one, so that
// its state is only a length.
func logModel(log []string) porcupine.Model {
	return porcupine.Model{
		Init: func() any { return 0 },
		Step: func(state, input, _ any) (bool, any) {
			length, op := state.(int), input.(Op)
			if op.Verb == Append {
				return op.Next == length+1 && (length >= len(log) || log[length] == op.Value), length + 1
			}
			return len(op.Entries) == length && slices.Equal(op.Entries, log[:length]), length
		},
	}
}
