package play

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/link"
)

// seize gives fn the only say over whether the node runs.
func (a *act) seize(fn func() error) error {
	r := a.roleOf(a.node)
	r.busy.Lock()
	defer r.busy.Unlock()
	if !a.node.Up() {
		return fmt.Errorf("%s does not run", a.name())
	}
	return fn()
}

// outage takes the node down, calls meanwhile, and starts it again.
func (a *act) outage(ctx context.Context, down, meanwhile func() error) error {
	return a.seize(func() error {
		if err := down(); err != nil {
			a.failed(err)
			return err
		}
		err := meanwhile()
		if err := a.node.Start(ctx); err != nil {
			a.failed(err)
		}
		return err
	})
}

func (a *act) away(ctx context.Context, down func() error, how string) (string, error) {
	return fmt.Sprintf("%s %s, and is started again after %s", a.name(), how, a.For), a.outage(ctx, down, func() error {
		a.note("%s %s", a.name(), how)
		stream.Sleep(ctx, a.For)
		return nil
	})
}

func (a *act) stop(ctx context.Context) (string, error) { return a.away(ctx, a.node.Stop, "stopped") }

func (a *act) crash(ctx context.Context) (string, error) { return a.away(ctx, a.node.Crash, "crashed") }

func (a *act) destroy(context.Context) (string, error) {
	r := a.roleOf(a.node)
	return fmt.Sprintf("%s is gone, and its disk with it", a.name()), a.seize(func() error {
		a.locked(func() { r.gone = true })
		return a.node.Destroy()
	})
}

func (a *act) join(ctx context.Context) (string, error) {
	var names []string
	for range a.Count {
		var name string
		a.locked(func() { a.newcomers++; name = fmt.Sprint("newcomer.", a.newcomers) })
		n, err := a.cluster.Add(ctx, name)
		if err == nil {
			err = a.admit(ctx, n, bond.Role(a.Role))
		}
		if err != nil {
			return "", err
		}
		names = append(names, name)
	}
	return fmt.Sprintf("%s joined in the role %s", a.series(names), a.Role), nil
}

func (a *act) drain(ctx context.Context) (string, error) {
	err := insist(ctx, func() error {
		return a.node.Do(ctx, func(ctx context.Context, l *cluster.Life) error {
			_, err := l.Drain(ctx, client.DrainOptions{})
			return err
		})
	})
	return fmt.Sprintf("%s handed over its bags, and left with its bond", a.name()), err
}

func (a *act) skew(ctx context.Context) (string, error) {
	before := a.node.Misled()
	a.node.Skew(a.By)
	err := insist(ctx, func() error {
		if a.node.Misled() > before {
			return nil
		}
		return errors.Join(fmt.Errorf("%s never read a wrong clock", a.name()), a.probe(ctx))
	})
	return fmt.Sprintf("%s votes by a clock that was moved by %s", a.name(), a.By), err
}

// impose keeps a rule in force for the fault's length, and until some traffic has met it.
func (a *act) impose(ctx context.Context, r link.Rule, what string) (string, error) {
	r.Nodes, r.To = a.ends(a.Nodes), a.ends(a.To)
	imposed, start := a.cluster.Links.Impose(r), time.Now()
	defer imposed.Lift()
	whom := "the others"
	if len(a.To) > 0 {
		whom = a.series(a.Pick(a.To))
	}
	a.note("the links between %s and %s are %s", a.series(a.Pick(a.Nodes)), whom, what)
	stream.Sleep(ctx, a.For)
	err := insist(ctx, func() error {
		if !imposed.Met() {
			return errors.New("nothing was sent over those links")
		}
		return nil
	})
	return fmt.Sprintf("the links of %s were %s for %.1f s", a.series(a.Pick(a.Nodes)), what, time.Since(start).Seconds()), err
}

func (a *act) partition(ctx context.Context) (string, error) {
	return a.impose(ctx, link.Rule{Cut: true}, "cut")
}

func (a *act) degrade(ctx context.Context) (string, error) {
	return a.impose(ctx, link.Rule{Quality: a.Quality}, "degraded")
}
