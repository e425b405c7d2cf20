package main

import (
	"context"
	"fmt"
	"path/filepath"
)

const (
	growthFactor, mostTimeGrowth = 10, 11
	// levelMemory allows for when the collector happens to run.
	levelMemory = 1.25
)

// benchGrowth compares a file, and a tree, with one of ten times its size.
func benchGrowth(ctx context.Context, o options, dir string) (verdicts []verdict, _ error) {
	var t sheet
	var rows [][]string
	for _, inputs := range [][2]input{
		{fileInput(dir, o.growthSize), fileInput(dir, growthFactor*o.growthSize)},
		{treeInput(dir, o.files), treeInput(dir, growthFactor*o.files)},
	} {
		peaks, err := putAndGet(ctx, o, &t, inputs)
		if err != nil {
			return nil, err
		}
		title := fmt.Sprintf("Ten times %s, ", inputs[0])
		for _, job := range []string{"`put`", getOutput} {
			ratio := t.seconds(fmt.Sprint(job, ", ", inputs[1]), bySurety) / t.seconds(fmt.Sprint(job, ", ", inputs[0]), bySurety)
			verdicts = append(verdicts, verdict{title + job, ratio, "× the time", atMost, mostTimeGrowth})
		}
		verdicts = append(verdicts, verdict{title + "memory", max(peaks[1].holder/peaks[0].holder, peaks[1].reader/peaks[0].reader), "× the peak", atMost, levelMemory})
		for i, in := range inputs {
			rows = append(rows, []string{in.String(), figure(peaks[i].holder), figure(peaks[i].reader)})
		}
	}
	heading("Growth")
	note("Rounds: %d. Each size has a new provider, which puts it, and a new reader. Memory is judged by the one that grows more.", o.rounds)
	t.print()
	printHeader("Size", "The provider's peak, MiB", "The reader's peak, MiB")
	for _, row := range rows {
		printRow(row...)
	}
	return verdicts, nil
}

func putAndGet(ctx context.Context, o options, t *sheet, inputs [2]input) (peaks [2]footprint, _ error) {
	var turns []func() error
	for i, in := range inputs {
		s, err := startPair(ctx, o.surety, in.path+"-nodes")
		defer s.stop()
		if err != nil {
			return peaks, err
		}
		b, out := s.object(in), filepath.Join(s.dir, "out")
		// The first put makes the account's bag, which would flatter the ratio.
		first := s.object(fileInput(s.dir, treeFileSize))
		if err := steps(first.renew, first.put(ctx), first.remove(ctx, s.uploader)); err != nil {
			return peaks, err
		}
		turns = append(turns, turn(
			in.renew,
			t.timed(fmt.Sprint("`put`, ", in), s.program(), b.put(ctx)),
			t.timed(fmt.Sprint(getOutput, ", ", in), s.program(), b.get(ctx, "-o", out)),
			func() error { return peaks[i].readPeaks(s.uploader.Process, s.reader.Process) },
			in.checked(out), b.remove(ctx, s.reader, s.uploader), s.emptied(ctx),
		))
	}
	err := inRounds(o.rounds, turn(), turns...)
	return peaks, err
}
