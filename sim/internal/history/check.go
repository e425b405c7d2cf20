package history

import (
	"fmt"
	"slices"
)

// MostWaste is what a liar may cost each victim.
const MostWaste = 16 << 20

// Verdict is how a history stands to one rule.
type Verdict struct {
	Rule   string
	Broken []string // each breach
}

type complain = func(format string, args ...any)

var rules = []struct {
	name  string
	check func(*History, complain)
}{
	{"no acknowledged write is lost", (*History).checkLoss},
	{"no wrong byte is delivered", (*History).checkBytes},
	{"no honest bond burns", (*History).checkHonest},
	{"whoever lies to two thirds of the providers burns", (*History).checkLiars},
	{"a liar wastes at most 16 MiB of each victim's bandwidth", (*History).checkWaste},
	{"credit is conserved", (*History).checkCredit},
	{"feeds are linearizable", (*History).checkFeeds},
	{"the ledgers agree", (*History).checkLedgers},
	{"copies are restored", (*History).checkCopies},
	{"no node fails", (*History).checkNodes},
	{"each fault took effect", (*History).checkFaults},
	{"each fault met its defence", (*History).checkDefences},
	{"writes were acknowledged", (*History).checkWrites},
	{"no put is held up", (*History).checkDelays},
}

// Check holds the history to every rule.
func (h *History) Check() (verdicts []Verdict) {
	for _, rule := range rules {
		v := Verdict{Rule: rule.name}
		rule.check(h, func(format string, args ...any) { v.Broken = append(v.Broken, fmt.Sprintf(format, args...)) })
		verdicts = append(verdicts, v)
	}
	return verdicts
}

// Lost describes each acknowledged file or entry that did not read back at the end.
func (h *History) Lost() (lost []string) {
	last := map[string]Op{}
	for _, op := range h.Ops {
		if op.Final {
			last[op.Subject] = op
		}
	}
	for _, file := range h.Kept() {
		if op, asked := last[file]; !asked {
			lost = append(lost, file+" was never read back")
		} else if !op.OK() || op.Wrong {
			lost = append(lost, fmt.Sprintf("%s did not read back on %s: %s", file, op.Node, op.Err))
		}
	}
	for _, op := range h.Ops {
		read := last[op.Subject]
		shown := read.Forked && op.Next > len(read.Entries) // it lies past a fork, which the reader was told of
		if op.Verb == Append && op.OK() && !shown && (op.Next < 1 || op.Next > len(read.Entries) || read.Entries[op.Next-1] != op.Value) {
			lost = append(lost, fmt.Sprintf("entry %d of %s did not read back on %s, which got %d entries %s", op.Next-1, op.Subject, read.Node, len(read.Entries), read.Err))
		}
	}
	return lost
}

func (h *History) checkLoss(broke complain) {
	for _, what := range h.Lost() {
		broke("%s", what)
	}
}

func (h *History) checkBytes(broke complain) {
	for _, op := range h.Ops {
		if op.Wrong {
			broke("%s got wrong bytes for %s", op.Node, op.Subject)
		}
	}
}

func (h *History) lied(node string) bool {
	return slices.ContainsFunc(h.Lies, func(l Lie) bool { return l.Node == node && len(l.Wasted) > 0 })
}

func (h *History) checkHonest(broke complain) {
	for _, node := range h.End.Burned {
		if !h.lied(node) {
			broke("%s sent no wrong block, and its bond burned", node)
		}
	}
}

// MustBurn reports whether the liar's victims are enough to convict it.
func (l Lie) MustBurn() bool { return 3*l.Victims >= 2*l.Providers }

func (h *History) checkLiars(broke complain) {
	for _, l := range h.Lies {
		if l.MustBurn() && len(l.Wasted) > 0 && !slices.Contains(h.End.Burned, l.Node) {
			broke("%s lies to %d of %d providers, and kept its bond", l.Node, l.Victims, l.Providers)
		}
	}
}

func (h *History) checkWaste(broke complain) {
	for _, l := range h.Lies {
		for _, w := range l.Wasted {
			if w.Bytes > MostWaste {
				broke("%s sent %s %d bytes of wrong blocks", l.Node, w.Victim, w.Bytes)
			}
		}
	}
}

func (h *History) checkCredit(broke complain) {
	for _, l := range slices.Concat(h.Ledgers, h.End.Ledgers) {
		if l.Held+l.Burned != l.Issued {
			broke("at block %d on %s, %d is held and %d burned, of %d issued", l.Height, l.Node, l.Held, l.Burned, l.Issued)
			break
		}
	}
	if i := slices.IndexFunc(h.End.Ledgers, func(l Ledger) bool { return l.Issued != h.End.Granted }); i >= 0 {
		broke("%s counts %d as issued, and the owner gave out %d", h.End.Ledgers[i].Node, h.End.Ledgers[i].Issued, h.End.Granted)
	}
}

func (h *History) checkLedgers(broke complain) {
	first := map[int64]Ledger{}
	for _, l := range slices.Concat(h.Ledgers, h.End.Ledgers) {
		if other, seen := first[l.Height]; !seen {
			first[l.Height] = l
		} else if other.Hash != l.Hash {
			broke("%s and %s differ at block %d", other.Node, l.Node, l.Height)
			return
		}
	}
	if len(h.End.Ledgers) == 0 {
		broke("no ledger could be read at the end")
	}
	for _, l := range h.End.Ledgers {
		if other := h.End.Ledgers[0]; l.Height != other.Height {
			broke("%s ends at block %d, and %s at block %d", l.Node, l.Height, other.Node, other.Height)
		}
	}
}

func (h *History) checkCopies(broke complain) {
	counted := map[string]Copies{}
	for _, c := range h.End.Copies {
		counted[c.File] = c
	}
	for _, file := range h.Kept() {
		if c := counted[file]; c.Whole < max(c.Wanted, 1) {
			broke("%s ends with %d whole copies of %d", file, c.Whole, c.Wanted)
		}
	}
}

func (h *History) checkNodes(broke complain) {
	for _, failure := range h.End.Failed {
		broke("%s", failure)
	}
}

func (h *History) checkFaults(broke complain) {
	for _, f := range h.Faults {
		if f.Effect == "" {
			broke("%s at %.1f s: %s", f.Kind, f.Start.Seconds(), f.Problem)
		}
	}
}

func (h *History) checkDefences(broke complain) {
	for _, f := range h.Faults {
		if f.Breach != "" {
			broke("%s at %.1f s: %s", f.Kind, f.Start.Seconds(), f.Breach)
		}
	}
}

func (h *History) checkWrites(broke complain) {
	ops := slices.DeleteFunc(slices.Clone(h.Ops), func(o Op) bool { return o.Probe })
	for _, verb := range []Verb{Put, Append} {
		tried := slices.IndexFunc(ops, func(o Op) bool { return o.Verb == verb })
		if tried >= 0 && !slices.ContainsFunc(ops, func(o Op) bool { return o.Verb == verb && o.OK() }) {
			broke("every %s failed, the first with: %s", verb, ops[tried].Err)
		}
	}
	if !slices.ContainsFunc(ops, func(o Op) bool { return o.Verb == Put || o.Verb == Append }) {
		broke("none was tried: raise the workload's rates or its duration")
	}
}

func (h *History) checkDelays(broke complain) {
	for _, op := range h.Ops {
		switch took := op.End - op.Start; {
		case op.Verb != Put || h.PutWithin == 0:
		case !op.OK():
			broke("the put of %s on %s failed: %s", op.Subject, op.Node, op.Err)
		case took > h.PutWithin:
			broke("the put of %s on %s took %.1f s, over the %s that the scenario allows", op.Subject, op.Node, took.Seconds(), h.PutWithin)
		}
	}
}
