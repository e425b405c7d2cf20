package main

import (
	"context"
	"math/rand/v2"
)

const changedBytes = 1 << 20

// benchAgain counts what a small change to a large file costs nodes that have the old one.
// A count hardly varies, so it has one round.
func benchAgain(ctx context.Context, o options, dir string) ([]verdict, error) {
	s, err := startSurety(ctx, o.surety, dir, 3)
	defer s.stop()
	if err != nil {
		return nil, err
	}
	var t sheet
	var verdicts []verdict
	counted := func(job string, work ...func() error) func() error {
		return func() error {
			t.settle(s.program())
			before, err := loopbackBytes()
			if err == nil {
				err = t.timed(job, s.program(), work...)()
			}
			if err != nil {
				return err
			}
			t.settle(s.program())
			after, err := loopbackBytes()
			verdicts = append(verdicts, verdict{job, float64(after-before) / (1 << 20), " MiB on the wire", under, 16})
			return err
		}
	}
	b := s.object(fileInput(dir, o.size))
	change := func() error {
		return overwrite(b.path, rand.Int64N(b.size-changedBytes), newNoise().reader(changedBytes), nil)
	}
	subject := " again, " + sizeOf(changedBytes) + " of " + b.String() + " changed"
	err = steps(
		b.renew, b.put(ctx), b.heldBy(ctx, 3), b.get(ctx), change,
		counted("`put`"+subject, b.put(ctx), b.heldBy(ctx, 3)),
		counted(getStore+subject, b.get(ctx)), b.checkStored,
	)
	if err != nil {
		return nil, err
	}
	heading("The same file again")
	note("The change is at a random byte, and the put is until three hold it. The wire is all that five nodes and their commands\n" +
		"send on loopback, with headers, as the kernel counts it.")
	t.print()
	return verdicts, nil
}
