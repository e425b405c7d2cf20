package main

import (
	"context"
	"errors"
	"path/filepath"
)

// The jobs that several parts have.
const (
	putLocal  = "`put --local`"
	putCopies = "`put` until three hold it"
	getStore  = "`get`"
	getOutput = "`get -o`"
)

// benchFiles moves one large file.
func benchFiles(ctx context.Context, o options, dir string) ([]verdict, error) {
	var t sheet
	in, out := fileInput(dir, o.size), filepath.Join(dir, "out")
	s, err := startSurety(ctx, o.surety, dir, 3)
	defer s.stop()
	if err != nil {
		return nil, err
	}
	b, ours := s.object(in), s.program()
	turns := []func() error{turn(
		t.timed(putLocal, ours, b.put(ctx, "--local")),
		b.remove(ctx, s.uploader), s.emptied(ctx),
		t.timed(putCopies, ours, b.put(ctx), b.heldBy(ctx, 3)),
		t.timed(getStore, ours, b.get(ctx)),
		b.checkStored, b.remove(ctx, s.reader),
		t.timed(getOutput, ours, b.get(ctx, "-o", out)),
		in.checked(out), b.remove(ctx, s.reader, s.uploader), s.emptied(ctx),
	)}
	if o.peers {
		k, errKubo := startKubo(ctx, o.ipfs, dir, 3)
		defer k.stop()
		r, errRsync := startRsync(ctx, dir)
		defer r.Kill()
		n, errNginx := startNginx(ctx, dir, dir, oneProcess)
		defer n.stop()
		if err := errors.Join(errKubo, errRsync, errNginx); err != nil {
			return nil, err
		}
		download := func() error { return execute(curl(ctx, "-o", out, n.url+"/"+filepath.Base(in.path))) }
		turns = append(turns, turn(
			t.timed(putLocal, k.program(), k.add(ctx, in)),
			t.further(putCopies, putLocal, k.program(), k.pin(ctx, k.holders...)),
			k.drop(ctx, k.holders...),
			t.timed(getStore, k.program(), k.pin(ctx, k.reader)),
			t.further(getOutput, getStore, k.program(), k.export(ctx, out)),
			in.checked(out), k.drop(ctx, k.reader, k.adder),
		), turn(
			t.timed(getStore, r.program(), r.get(ctx, in, out)), in.checked(out),
			t.timed(getStore, n.program(), download), in.checked(out),
			t.timed(putLocal, hashing, in.hashAll),
			t.timed(putLocal, copying, in.copied(ctx, out)), in.checked(out),
		))
		if err := tryWriting(ctx, dir); err != nil {
			progress("warning: %s is left out: %v", writing.name, err)
		} else {
			turns = append(turns, turn(t.timed(putLocal, writing, in.written(ctx, out)), in.checked(out)))
		}
	}
	if err := inRounds(o.rounds, in.renew, turns...); err != nil {
		return nil, err
	}
	heading("One file of %s", in)
	note("Rounds: %d. Every node runs, also for `put --local`. Surety's reader has three sources, and the others have one.\n"+
		"Kubo does `add`; that and `pin add` on three nodes at once; `pin add`; and that and `get`.\n"+
		"The disk alone is `dd bs=4M oflag=direct conv=fsync`.", o.rounds)
	t.print()
	return []verdict{
		t.asFast(putLocal, in.String(), byKubo, atLeast, 2.5),
		t.asFast(getStore, in.String(), byRsync, over, 1),
		t.asFast(getStore, in.String(), byKubo, atLeast, 4),
		t.asFast(getOutput, in.String(), byKubo, atLeast, 3),
		t.asFast(putCopies, in.String(), byKubo, atLeast, 2),
	}, nil
}
