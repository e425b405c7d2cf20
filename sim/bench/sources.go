package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/surety-store/surety/sim/internal/proc"
)

const (
	sourceRate = 10_000_000
	// stallAfter is how long the fourth source serves a download.
	stallAfter       = 250 * time.Millisecond
	leastSourcesSize = 24 << 20

	oneSource    = "one source"
	threeSources = "three sources"
	fourSources  = "three, and a fourth that stalls"
)

// benchSources reads from providers that are each held to sourceRate. All files
// are put before that limit is set, since it would slow their copying too.
func benchSources(ctx context.Context, o options, dir string) ([]verdict, error) {
	if o.sourcesSize < leastSourcesSize {
		return nil, fmt.Errorf("a download could end before its source stalls: use a -sources-size of %s or more", sizeOf(leastSourcesSize))
	}
	s, err := startProviders(ctx, o.surety, dir, 4)
	defer s.stop()
	if err != nil {
		return nil, err
	}
	jobs := []struct {
		name    string
		holders int
	}{{oneSource, 1}, {threeSources, 3}, {fourSources, 4}}
	// A member uploads, and then stops, so that only the holders have the files.
	if s.uploader, err = s.add(ctx, "uploader", "member", nil); err != nil {
		return nil, err
	}
	waiting := map[string][]*object{}
	for _, job := range jobs {
		bag := fmt.Sprint("on-", job.holders)
		err := command(ctx, s.uploader, "bag", "create", bag, "--replicas", fmt.Sprint(job.holders))()
		for round := 0; err == nil && round < o.rounds; round++ {
			b := s.object(fileInput(filepath.Join(dir, bag, fmt.Sprint(round)), o.sourcesSize))
			waiting[job.name] = append(waiting[job.name], b)
			err = steps(b.renew, b.put(ctx, "--bag", bag), b.heldBy(ctx, job.holders))
		}
		if err != nil {
			return nil, err
		}
	}
	s.uploader.Kill()
	if err := limitSending(ctx, sourceRate, s.providers...); err != nil {
		return nil, err
	}
	far, err := s.addFarReader(ctx, distance{})
	if err != nil {
		return nil, err
	}
	defer far.close()

	var t sheet
	var turns []func() error
	extra := map[string][]float64{}
	for _, job := range jobs {
		turns = append(turns, func() error {
			b, before := waiting[job.name][0], far.proxy.Returned()
			waiting[job.name] = waiting[job.name][1:]
			timed := t.timed(job.name, s.program(), far.carrying(b.size, b.get(ctx)))
			if job.name == fourSources {
				timed = t.timed(job.name, s.program(), stalling(s.providers[3], far.carrying(b.size, b.get(ctx))))
			}
			err := steps(timed, b.checkStored, b.remove(ctx, s.reader))
			t.settle(s.program()) // for what was still on its way
			extra[job.name] = append(extra[job.name], 100*float64(far.proxy.Returned()-before-b.size)/float64(b.size))
			return err
		})
	}
	if err := inRounds(o.rounds, turn(), turns...); err != nil {
		return nil, err
	}
	heading("Sources under a `send-limit` of %d MB a second", sourceRate/1_000_000)
	note("Rounds: %d. The job is `get` of %s. The fourth source's process is stopped %s into it.", o.rounds, sizeOf(o.sourcesSize), stallAfter)
	t.print()
	note("What the sources sent the reader beyond the file's size. That includes TLS and the ledger, which is all of it with one source.")
	printHeader("Job", "Percent")
	for _, job := range jobs {
		all := extra[job.name]
		printRow(job.name, fmt.Sprintf("%s (%s to %s)", figure(middle(all)), figure(slices.Min(all)), figure(slices.Max(all))))
	}
	s.stop()
	if err := timeCopying(ctx, o, filepath.Join(dir, "copying")); err != nil {
		return nil, err
	}
	three, size := t.seconds(threeSources, bySurety), sizeOf(o.sourcesSize)
	return []verdict{
		{"Three capped sources, " + size, t.seconds(oneSource, bySurety) / three, "× as fast as one", atLeast, 2.7},
		{"Three capped sources, bytes beyond " + size, middle(extra[threeSources]), "%", under, 2},
		{"A fourth that stalls, " + size, t.seconds(fourSources, bySurety) / three, "× the time of three", under, 1.1},
	}, nil
}

// limitSending restarts nodes with a limit of so many bytes a second.
func limitSending(ctx context.Context, rate int, nodes ...*proc.Node) error {
	for _, n := range nodes {
		n.Flags = []string{"--send-limit", fmt.Sprint(rate)}
		if err := steps(n.Stop, func() error { return n.Start(ctx) }); err != nil {
			return err
		}
	}
	return nil
}

// stalling returns a step in which a source stops, with its connections open, soon after a download begins.
func stalling(source *proc.Node, download func() error) func() error {
	return func() error {
		stopped := make(chan error, 1)
		time.AfterFunc(stallAfter, func() { stopped <- source.Signal(syscall.SIGSTOP) })
		return errors.Join(download(), <-stopped, source.Signal(syscall.SIGCONT))
	}
}
