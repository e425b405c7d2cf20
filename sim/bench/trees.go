package main

import (
	"context"
	"errors"
	"path/filepath"
)

// benchTrees moves a tree of small files. Kubo keeps those of earlier rounds, since it is slow to free them.
func benchTrees(ctx context.Context, o options, dir string) ([]verdict, error) {
	var t sheet
	in, out := treeInput(dir, o.files), filepath.Join(dir, "out")
	s, err := startPair(ctx, o.surety, dir)
	defer s.stop()
	if err != nil {
		return nil, err
	}
	b, ours := s.object(in), s.program()
	turns := []func() error{turn(
		t.timed(putLocal, ours, b.put(ctx, "--local")),
		b.put(ctx),
		t.timed(getOutput, ours, b.get(ctx, "-o", out)),
		in.checked(out), b.remove(ctx, s.reader, s.uploader), s.emptied(ctx),
	)}
	if o.peers {
		k, errKubo := startKubo(ctx, o.ipfs, dir, 0)
		defer k.stop()
		r, errRsync := startRsync(ctx, dir)
		defer r.Kill()
		if err := errors.Join(errKubo, errRsync); err != nil {
			return nil, err
		}
		turns = append(turns, turn(
			t.timed(putLocal, k.program(), k.add(ctx, in)),
			t.timed(getOutput, k.program(), k.pin(ctx, k.reader), k.export(ctx, out)), in.checked(out),
		), turn(
			t.timed(getOutput, r.program(), r.get(ctx, in, out)), in.checked(out),
			t.timed(getOutput, copying, in.copied(ctx, out)), in.checked(out),
		))
	}
	if err := inRounds(o.rounds, in.renew, turns...); err != nil {
		return nil, err
	}
	heading("A tree of %s of %s", in, sizeOf(in.size))
	note("Rounds: %d. A folder has %d files. The node runs for `put --local`, and each reader has one source.", o.rounds, perFolder)
	t.print()
	return []verdict{
		t.asFast(putLocal, in.String(), byKubo, atLeast, 8),
		t.within(getOutput, in.String(), byRsync, 1.5),
		t.asFast(getOutput, in.String(), byKubo, atLeast, 5),
	}, nil
}
