package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/proc"
)

// footprint is the most that any node of a program takes, in MiB and in percent of a core.
type footprint struct{ idle, idleAnonymous, idleCPU, holder, reader float64 }

// benchMemory watches idle nodes, and then new ones that move a large file. That
// comes from a pipe, and the programs go one after the other, so the disk has two copies at most.
func benchMemory(ctx context.Context, o options, dir string) ([]verdict, error) {
	var t sheet
	ours, theirs := footprint{}, footprint{math.NaN(), math.NaN(), math.NaN(), math.NaN(), math.NaN()}
	content, moved := newNoise(), filepath.Join(dir, "moved")
	err := steps(
		func() error { return watchIdle(ctx, o, dir, &ours, &theirs) },
		func() error { return moveBySurety(ctx, o, &t, moved, content, &ours) },
		func() error { return os.RemoveAll(moved) },
	)
	if err == nil && o.peers {
		err = moveByKubo(ctx, o, &t, dir, content, &theirs)
	}
	if err != nil {
		return nil, err
	}
	heading("Memory")
	idle := fmt.Sprintf("idle for %.0f s", o.idle.Seconds())
	note("Three providers, two members and two connected Kubos are %s, all at once. The figures are the most of any node, with\n"+
		"memory read at the end. It is resident memory. An idle Surety unmaps its program, so the worse ratio counts: of all, or of the\n"+
		"anonymous part. Then %s goes from a pipe to a new node, and from there to another, once.", idle, sizeOf(o.memorySize))
	printHeader("Program", "Idle, MiB", "Of that anonymous, MiB", "Idle, % of a core", "The holder's peak, MiB", "The reader's peak, MiB")
	ours.print(bySurety)
	if o.peers {
		theirs.print(byKubo)
	}
	t.print()
	return []verdict{
		{"Memory, " + idle, max(ours.idle/theirs.idle, ours.idleAnonymous/theirs.idleAnonymous), "× Kubo's", atMost, 1},
		{"Memory, moving " + sizeOf(o.memorySize), max(ours.holder, ours.reader) / max(theirs.holder, theirs.reader), "× Kubo's", atMost, 1},
		{"CPU, " + idle, ours.idleCPU, "% of a core", under, 1},
	}, nil
}

func (f footprint) print(name string) {
	printRow(name, figure(f.idle), figure(f.idleAnonymous), figure(f.idleCPU), figure(f.holder), figure(f.reader))
}

func watchIdle(ctx context.Context, o options, dir string, ours, theirs *footprint) error {
	dir = filepath.Join(dir, "idle")
	s, err := startSurety(ctx, o.surety, dir, 3)
	defer s.stop()
	if err != nil {
		return err
	}
	watched := map[*footprint]program{ours: s.program()}
	if o.peers {
		k, err := startKubo(ctx, o.ipfs, dir, 0)
		defer k.stop()
		if err != nil {
			return err
		}
		watched[theirs] = k.program()
	}
	stream.Sleep(ctx, o.idle/4) // for what follows a start
	before := map[*proc.Process]time.Duration{}
	for _, p := range watched {
		for _, node := range p.servers {
			if before[node], err = node.CPU(); err != nil {
				return err
			}
		}
	}
	stream.Sleep(ctx, o.idle)
	for f, p := range watched {
		*f = footprint{}
		for _, node := range p.servers {
			cpu, errCPU := node.CPU()
			anonymous, errAnonymous := node.AnonymousMemory()
			resident, err := node.Memory()
			if err := errors.Join(errCPU, errAnonymous, err); err != nil {
				return err
			}
			f.idle, f.idleAnonymous = max(f.idle, mebibytes(resident)), max(f.idleAnonymous, mebibytes(anonymous))
			f.idleCPU = max(f.idleCPU, 100*(cpu-before[node]).Seconds()/o.idle.Seconds())
		}
	}
	return ctx.Err()
}

func mebibytes(n int64) float64 { return float64(n) / (1 << 20) }

func (f *footprint) readPeaks(holder, reader *proc.Process) error {
	first, errFirst := holder.PeakMemory()
	second, err := reader.PeakMemory()
	f.holder, f.reader = mebibytes(first), mebibytes(second)
	return errors.Join(errFirst, err)
}

const putPiped = "`put` from a pipe"

func moveBySurety(ctx context.Context, o options, t *sheet, dir string, content noise, f *footprint) error {
	s, err := startPair(ctx, o.surety, dir)
	defer s.stop()
	if err != nil {
		return err
	}
	b := s.object(input{})
	put := func() error {
		var file client.File
		outcome := s.uploader.Run(ctx, content.reader(o.memorySize), "--json", "put", "-")
		if outcome.Code != 0 {
			return errors.New(outcome.Stderr)
		}
		err := json.Unmarshal([]byte(outcome.Stdout), &file)
		b.uri = file.URI
		return err
	}
	return steps(
		t.timed(putPiped, s.program(), put), t.timed(getStore, s.program(), b.get(ctx)),
		func() error { return f.readPeaks(s.uploader.Process, s.reader.Process) },
		func() error { return fileHas(b.stored, content.reader(o.memorySize)) },
	)
}

func moveByKubo(ctx context.Context, o options, t *sheet, dir string, content noise, f *footprint) error {
	k, err := startKubo(ctx, o.ipfs, dir, 0)
	defer k.stop()
	if err != nil {
		return err
	}
	add := func() error {
		var cid strings.Builder
		cmd := k.adder.Command(ctx, "add", "-Q")
		cmd.Stdin = content.reader(o.memorySize)
		err := output(cmd)(&cid)
		k.cid = strings.TrimSpace(cid.String())
		return err
	}
	return steps(
		t.timed(putPiped, k.program(), add), t.timed(getStore, k.program(), k.pin(ctx, k.reader)),
		func() error { return f.readPeaks(k.adder.Process, k.reader.Process) },
		func() error {
			return compare(content.reader(o.memorySize), output(k.reader.Command(ctx, "cat", k.cid)))
		},
	)
}
