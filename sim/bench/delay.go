package main

import (
	"context"
	"fmt"
	"path/filepath"
	"time"
)

// benchDelay gets a tree and a file from one provider, and from rsync's daemon, through the same delay.
func benchDelay(ctx context.Context, o options, dir string) (verdicts []verdict, _ error) {
	var t sheet
	inputs := []input{treeInput(dir, o.files), fileInput(dir, o.delaySize)}
	for _, d := range []distance{{60 * time.Millisecond, true}, {200 * time.Millisecond, true}, {200 * time.Millisecond, false}} {
		found, err := throughDelay(ctx, o, &t, dir, d, inputs)
		if err != nil {
			return nil, err
		} else if d.packets {
			verdicts = append(verdicts, found...)
		}
	}
	heading("Through a delay")
	note("Rounds: %d. The delay is that of a round trip, and is added to each packet, of up to %d bytes. TCP has the kernel's settings.\n"+
		"A proxy adds it to the bytes instead, and holds up to %s each way, so TCP does not feel it.", o.rounds, tunnelMTU, sizeOf(proxyBuffer))
	t.print()
	return verdicts, nil
}

func (d distance) String() string {
	if d.packets {
		return fmt.Sprint(d.trip.Milliseconds(), " ms")
	}
	return fmt.Sprint("a proxy of ", d.trip.Milliseconds(), " ms")
}

func throughDelay(ctx context.Context, o options, t *sheet, dir string, d distance, inputs []input) (verdicts []verdict, _ error) {
	s, err := startProviders(ctx, o.surety, filepath.Join(dir, d.String()), 1)
	defer s.stop()
	if err != nil {
		return nil, err
	}
	far, err := s.addFarReader(ctx, d)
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
	hear := func() error { time.Sleep(3 * d.trip); return nil }
	out := filepath.Join(dir, "out")
	for _, in := range inputs {
		// As without a delay, rsync stands beside `get -o` for a tree, and `get` for a file.
		b, what, args := s.object(in), getOutput, []string{"-o", out}
		check := in.checked(out)
		if in.files == 0 {
			what, args, check = getStore, nil, b.checkStored
		}
		job := fmt.Sprintf("%s through %s, %s", what, d, in)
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
