package play

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/history"
	"github.com/surety-store/surety/sim/internal/scenario"
)

// act is a fault as it is carried out.
type act struct {
	*play
	scenario.Fault
	node   *cluster.Node // for the kinds that take one node at a time
	random *rand.Rand
}

// A deed carries out a fault, and returns what shows that it took effect. An
// error says why nothing does, unless it is a breach.
type deed func(*act, context.Context) (effect string, _ error)

// breach is the error of a fault that the channel failed to meet.
type breach string

func (b breach) Error() string { return string(b) }

var (
	// byNode are done to each of their nodes separately, at the same time.
	byNode = map[scenario.Kind]deed{
		scenario.Lie: (*act).lie, scenario.Unbonded: (*act).unbonded, scenario.Fork: (*act).fork, scenario.Flood: (*act).flood,
		scenario.Discard: (*act).discard, scenario.Rot: (*act).rot,
		scenario.Stop: (*act).stop, scenario.Crash: (*act).crash, scenario.Destroy: (*act).destroy,
		scenario.Drain: (*act).drain, scenario.Rollback: (*act).rollback, scenario.Skew: (*act).skew,
		scenario.Overcharge: (*act).overcharge,
	}
	asOne = map[scenario.Kind]deed{
		scenario.Frame: (*act).frame, scenario.Join: (*act).join, scenario.Reassign: (*act).reassign,
		scenario.Partition: (*act).partition, scenario.Degrade: (*act).degrade,
	}
)

// timeline returns the faults to carry out: those of one node each, and none left to chance.
func (p *play) timeline() (all []scenario.Fault) {
	skewed := map[string]bool{}
	for _, f := range p.Faults {
		if f.Kind == scenario.Skew {
			for _, name := range p.Pick(f.Nodes) {
				skewed[name] = true
			}
		}
	}
	for i, written := range p.Faults {
		drawn := []scenario.Fault{written}
		if written.Kind == scenario.Random {
			drawn = p.draw(written, skewed, p.random(fmt.Sprint("chaos ", i)))
		}
		for _, f := range drawn {
			if byNode[f.Kind] == nil {
				all = append(all, f)
				continue
			}
			for _, name := range p.Pick(f.Nodes) {
				f.Nodes = []string{name}
				all = append(all, f)
			}
		}
	}
	return all
}

func (p *play) inflict(ctx context.Context, f scenario.Fault, random *rand.Rand) {
	if !stream.Sleep(ctx, f.At) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, f.For+p.Patience)
	defer cancel()
	a, do := &act{play: p, Fault: f, random: random}, asOne[f.Kind]
	if do == nil {
		do, a.node = byNode[f.Kind], p.cluster.Named(f.Nodes...)[0]
	}
	record := history.Fault{Kind: string(f.Kind), Nodes: p.Pick(f.Nodes), Start: p.now()}
	effect, err := do(a, ctx)
	record.End, record.Effect = p.now(), effect
	if b, ok := errors.AsType[breach](err); ok {
		record.Effect, record.Breach = string(b), string(b)
	} else if err != nil {
		record.Effect, record.Problem = "", err.Error()
	}
	p.locked(func() { p.history.Faults = append(p.history.Faults, record) })
	p.note("%s: %s%s", f.Kind, record.Effect, record.Problem)
}

// name is the node's, as it reads in a sentence.
func (a *act) name() string { return a.the(a.node.Name) }

// probe puts a small file of the fault's own, through whichever member is up.
func (a *act) probe(ctx context.Context) error {
	members := a.cluster.Named(a.MemberNames()...)
	return insist(ctx, func() error {
		f := &file{name: fmt.Sprintf("probe-%08x", a.random.Uint32()), size: a.Workload.MinSize, probe: true, owner: members[a.random.IntN(len(members))]}
		if op := a.put(ctx, f); !op.OK() {
			return errors.New(op.Err)
		}
		return nil
	})
}
