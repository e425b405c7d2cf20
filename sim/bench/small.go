package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/client"
)

const (
	// shortRuns is how often a job of milliseconds runs in each round.
	shortRuns = 11
	// readBack is how many of the concurrent puts of a round another member reads.
	readBack = 20

	putByCommand = "One small `put`"
	putByClient  = "One small put from Go"
)

// benchSmall puts small files on a channel of four providers.
func benchSmall(ctx context.Context, o options, dir string) ([]verdict, error) {
	s, err := startSurety(ctx, o.surety, dir, 4)
	defer s.stop()
	if err != nil {
		return nil, err
	}
	c, err := client.Open(s.uploader.Home)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	var t sheet
	library := s.program()
	library.inProcess = true
	byCommand := func() error {
		outcome := s.uploader.Run(ctx, newNoise().reader(treeFileSize), "put", "-")
		if outcome.Code != 0 || outcome.Stderr != "" {
			return fmt.Errorf("exit %d: %s", outcome.Code, outcome.Stderr)
		}
		return nil
	}
	byClient := func() error {
		_, err := putSmall(ctx, c, newNoise())
		return err
	}
	singles := []func() error{t.repeated(putByCommand, s.program(), shortRuns, byCommand), t.repeated(putByClient, library, shortRuns, byClient)}
	var crowds []string
	var turns []func() error
	for _, clients := range []int{64, 256} {
		job, all := fmt.Sprintf("%s puts from %d clients", count(o.puts), clients), make([]smallFile, o.puts)
		crowds = append(crowds, job)
		turns = append(turns, turn(
			t.timed(job, library, func() error { return putTogether(ctx, s.uploader.Home, clients, all) }),
			func() error { return s.checkSmall(ctx, all[:min(readBack, len(all))]) },
		))
	}
	// The first put makes the account's bag. Single puts come before the crowds, which leave work behind.
	rounds := func(turns []func() error) func() error {
		return func() error { return inRounds(o.rounds, turn(), turns...) }
	}
	if err := steps(byClient, rounds(singles), rounds(turns)); err != nil {
		return nil, err
	}
	heading("Small puts on four providers")
	note("Rounds: %d, with %d single puts in each. A member puts files of %s, and each put returns with two holders.", o.rounds, shortRuns, sizeOf(treeFileSize))
	t.print()
	size := sizeOf(treeFileSize)
	verdicts := []verdict{{putByCommand + ", " + size, 1000 * t.seconds(putByCommand, bySurety), " ms", atMost, 150}}
	for _, job := range crowds {
		verdicts = append(verdicts, verdict{job + ", " + size + " each", math.Round(float64(o.puts) / t.seconds(job, bySurety)), " a second", atLeast, 500})
	}
	return verdicts, nil
}

type smallFile struct {
	content noise
	uri     string
}

// putSmall fails on any warning, such as that only one holder was reached.
func putSmall(ctx context.Context, c *client.Client, content noise) (smallFile, error) {
	var warning error
	body, _ := io.ReadAll(content.reader(treeFileSize)) // never fails
	file, err := c.Observed(func(e client.Event) {
		if e.Notice != "" {
			warning = errors.New(e.Notice)
		}
	}).PutStream(ctx, bytes.NewReader(body), client.PutOptions{})
	return smallFile{content, file.URI}, errors.Join(err, warning)
}

// putTogether fills all with new files, from clients that each put one after another.
func putTogether(ctx context.Context, home string, clients int, all []smallFile) error {
	var taken atomic.Int64
	g, ctx := errgroup.WithContext(ctx)
	for range clients {
		g.Go(func() error {
			c, err := client.Open(home)
			if err != nil {
				return err
			}
			defer c.Close()
			for i := taken.Add(1); err == nil && i <= int64(len(all)); i = taken.Add(1) {
				all[i-1], err = putSmall(ctx, c, newNoise())
			}
			return err
		})
	}
	return g.Wait()
}

func (s *surety) checkSmall(ctx context.Context, files []smallFile) error {
	c, err := client.Open(s.reader.Home)
	if err != nil {
		return err
	}
	defer c.Close()
	for _, f := range files {
		if err := compare(f.content.reader(treeFileSize), func(w io.Writer) error { return c.Cat(ctx, f.uri, 0, treeFileSize, w) }); err != nil {
			return err
		}
	}
	return nil
}
