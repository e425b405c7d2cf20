package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/sim/internal/data"
)

// The jobs, in the order that a round runs them.
const (
	putLocal  = "put on this machine"
	putCopies = "put until three others have it"
	getStore  = "get from another node"
	getOutput = "get from another node, to a path"
)

// contender is one program's way to do the jobs.
type contender interface {
	// round does each job that it can on the file, through timed, and leaves
	// its last download at out.
	round(ctx context.Context, file, out string, timed timer) error
	stop()
}

// timer times a job until its data is on disk.
type timer func(job string, work func() error) error

func timeJobs(ctx context.Context, o options, dir string) error {
	source := filepath.Join(dir, "source")
	if err := os.MkdirAll(source, 0o755); err != nil {
		return err
	}
	s, errS := startSurety(ctx, o.surety, dir)
	defer s.stop()
	k, errK := startKubo(ctx, o.ipfs, dir)
	defer k.stop()
	r, errR := startRsync(ctx, dir, source)
	defer r.stop()
	if err := errors.Join(errS, errK, errR); err != nil {
		return err
	}
	names, contenders := []string{"Surety", "Kubo", "rsync"}, []contender{s, k, r}

	times := map[[2]string][]time.Duration{}
	file, out := filepath.Join(source, "data.bin"), filepath.Join(dir, "out.bin")
	for round := range o.rounds {
		if err := data.Write(file, time.Now().UnixNano(), o.size); err != nil {
			return err
		}
		for turn := range contenders {
			i := (round + turn) % len(contenders)
			err := contenders[i].round(ctx, file, out, func(job string, work func() error) error {
				syscall.Sync()
				start := time.Now()
				err := work()
				syscall.Sync()
				key := [2]string{job, names[i]}
				times[key] = append(times[key], time.Since(start))
				fmt.Fprintf(os.Stderr, "round %d: %s: %s: %.2f s\n", round+1, names[i], job, time.Since(start).Seconds())
				return err
			})
			if err == nil {
				err = errors.Join(data.Same(file, out), os.Remove(out))
			}
			if err != nil {
				return fmt.Errorf("%s: %w", names[i], err)
			}
		}
	}
	return report(o, names, times)
}

func report(o options, names []string, times map[[2]string][]time.Duration) error {
	fmt.Printf("\n%s, %d rounds: median seconds (least to most), and how many times as fast Surety is\n\n", humanize.IBytes(uint64(o.size)), o.rounds)
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	for _, name := range names {
		fmt.Fprintf(w, "\t%s", name)
	}
	for _, job := range []string{putLocal, putCopies, getStore, getOutput} {
		fmt.Fprintf(w, "\n%s", job)
		var ours float64
		for i, name := range names {
			all := slices.Sorted(slices.Values(times[[2]string{job, name}]))
			if len(all) == 0 {
				fmt.Fprint(w, "\t-")
				continue
			}
			median := (all[len(all)/2] + all[(len(all)-1)/2]).Seconds() / 2
			fmt.Fprintf(w, "\t%.2f (%.2f to %.2f)", median, all[0].Seconds(), all[len(all)-1].Seconds())
			if i == 0 {
				ours = median
			} else {
				fmt.Fprintf(w, "  %.2fx", median/ours)
			}
		}
	}
	fmt.Fprintln(w)
	return w.Flush()
}

// steps runs each step in turn, until one fails.
func steps(all ...func() error) error {
	for _, step := range all {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
