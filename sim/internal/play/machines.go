package play

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/dustin/go-humanize/english"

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
		if err := a.node.Start(a.show); err != nil { // also if meanwhile has used up the fault's time
			a.failed(err)
		}
		return err
	})
}

// fall takes the node down, and returns what shows it: that its port took a
// connection before and refuses one after. Unseen says why nothing does.
func (a *act) fall(ctx context.Context, down func() error) (sign string, unseen, _ error) {
	if err := insist(ctx, func() error { return a.node.Knock(ctx) }); err != nil {
		unseen = fmt.Errorf("%s took no connection to begin with: %w", a.name(), err)
	}
	cutOff := &a.roleOf(a.node).cutOff
	before := cutOff.Load()
	if err := down(); err != nil {
		return "", nil, err
	}
	unseen = errors.Join(unseen, insist(ctx, func() error {
		if errors.Is(a.node.Knock(ctx), syscall.ECONNREFUSED) {
			return nil
		}
		return fmt.Errorf("the port of %s does not refuse connections", a.name())
	}))
	sign = "its port refused connections"
	if n := int(cutOff.Load() - before); n > 0 {
		sign = fmt.Sprintf("%s cut off, and %s", english.Plural(n, "request was", "requests were"), sign)
	}
	return sign, unseen, nil
}

func (a *act) away(ctx context.Context, down func() error, how string) (string, error) {
	var sign string
	var unseen error
	err := a.outage(ctx, func() (err error) {
		sign, unseen, err = a.fall(ctx, down)
		return err
	}, func() error {
		a.note("%s %s", a.name(), how)
		stream.Sleep(ctx, a.For)
		return unseen
	})
	return fmt.Sprintf("%s %s, and was started again after %s; %s", a.name(), how, a.For, sign), err
}

func (a *act) stop(ctx context.Context) (string, error) { return a.away(ctx, a.node.Stop, "stopped") }

func (a *act) crash(ctx context.Context) (string, error) { return a.away(ctx, a.node.Crash, "crashed") }

func (a *act) destroy(ctx context.Context) (effect string, _ error) {
	r := a.roleOf(a.node)
	err := a.seize(func() error {
		a.locked(func() { r.gone = true })
		sign, unseen, err := a.fall(ctx, a.node.Destroy)
		if _, absent := os.Stat(a.node.Home.Path()); !errors.Is(absent, fs.ErrNotExist) {
			unseen = errors.Join(unseen, fmt.Errorf("the home of %s is still there", a.name()))
		}
		effect = fmt.Sprintf("%s is gone, and its disk with it; %s", a.name(), sign)
		return errors.Join(err, unseen)
	})
	return effect, err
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
		switch {
		case imposed.Met():
			return nil
		case r.Worsen:
			return errors.New("nothing was sent over those links, or they were as bad already")
		}
		return errors.New("nothing was sent over those links")
	})
	return fmt.Sprintf("the links of %s were %s for %.1f s", a.series(a.Pick(a.Nodes)), what, time.Since(start).Seconds()), err
}

func (a *act) partition(ctx context.Context) (string, error) {
	return a.impose(ctx, link.Rule{Cut: true}, "cut")
}

func (a *act) degrade(ctx context.Context) (string, error) {
	return a.impose(ctx, link.Rule{Quality: a.Quality, Worsen: true}, "degraded")
}
