package main

import (
	"context"
	"fmt"
	"path/filepath"
	"time"
)

// benchDelay gets a tree and a file from one provider, and from rsync's daemon, through the same proxy.
func benchDelay(ctx context.Context, o options, dir string) (verdicts []verdict, _ error) {
	var t sheet
	inputs := []input{treeInput(dir, o.files), fileInput(dir, o.delaySize)}
	for _, trip := range []time.Duration{60 * time.Millisecond, 200 * time.Millisecond} {
		found, err := throughDelay(ctx, o, &t, dir, trip, inputs)
		if err != nil {
			return nil, err
		}
		verdicts = append(verdicts, found...)
	}
	heading("Through a delay")
	note("Rounds: %d. The delay is that of a round trip. The reader's only way out is a TCP proxy, which holds up to %s\n"+
		"in each direction of a connection, so TCP's own window and handshake do not feel the delay.", o.rounds, sizeOf(proxyBuffer))
	t.print()
	return verdicts, nil
}

func throughDelay(ctx context.Context, o options, t *sheet, dir string, trip time.Duration, inputs []input) (verdicts []verdict, _ error) {
	s, err := startProviders(ctx, o.surety, filepath.Join(dir, trip.String()), 1)
	defer s.stop()
	if err != nil {
		return nil, err
	}
	far, err := s.addFarReader(ctx, trip)
	if err != nil {
		return nil, err
	}
	defer far.close()
	var r *rsync
	if o.peers {
		r, err = startRsync(ctx, dir)
		defer r.Kill()
		if err == nil {
			err = far.reach(r.port)
		}
		if err != nil {
			return nil, err
		}
	}
	// The reader's ledger hears of a put some trips later.
	hear := func() error { time.Sleep(3 * trip); return nil }
	out := filepath.Join(dir, "out")
	for _, in := range inputs {
		// As without a delay, rsync stands beside `get -o` for a tree, and `get` for a file.
		b, what, args := s.object(in), getOutput, []string{"-o", out}
		check := in.checked(out)
		if in == inputs[1] {
			what, args, check = getStore, nil, b.checkStored
		}
		job := fmt.Sprintf("%s through %d ms, %s", what, trip.Milliseconds(), in)
		turns := []func() error{turn(
			b.put(ctx), hear,
			t.timed(job, s.program(), far.carrying(in.bytes(), b.get(ctx, args...))),
			check, b.remove(ctx, s.reader, s.uploader),
		)}
		if o.peers {
			turns = append(turns, turn(t.timed(job, r.program(), far.carrying(in.bytes(), r.get(ctx, in, out, far.within...))), in.checked(out)))
		}
		if err := inRounds(o.rounds, in.renew, turns...); err != nil {
			return nil, err
		}
		verdicts = append(verdicts, verdict{job, t.seconds(job, bySurety) / t.seconds(job, byRsync), "× rsync's time", atMost, 1.25})
	}
	return verdicts, nil
}
