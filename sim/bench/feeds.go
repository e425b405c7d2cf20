package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

const (
	feedEntries   = 100_000
	entryBytes    = 200
	tailEntries   = 100
	tailRounds    = 21
	singleEntries = 100

	// The targets.
	leastRate     = 20_000
	mostLatency   = 50 * time.Millisecond
	mostTailRatio = 1.25 // as fast, but for the noise of starting a command
)

// benchFeeds times feeds on three holders, through the commands.
func benchFeeds(ctx context.Context, o options, dir string) error {
	s, err := startSurety(ctx, o.surety, dir, 3)
	defer s.stop()
	if err != nil {
		return err
	}
	feed, err := proc.JSON[client.Feed](ctx, s.uploader, "feed", "create", "bench")
	if err != nil {
		return err
	}
	var appends, reads []time.Duration
	for round := range o.rounds {
		uri, lines := fmt.Sprintf("%s/%d", feed.URI, round), feedLines(feedEntries)
		appended, err := timeFeed(ctx, s.uploader, lines, nil, "append", uri)
		if err != nil {
			return err
		}
		read, err := timeFeed(ctx, s.reader, nil, lines, "read", uri)
		if err != nil {
			return err
		}
		appends, reads = append(appends, appended), append(reads, read)
	}
	fmt.Printf("\nFeeds on three holders, with entries of %d bytes; medians\n\n", entryBytes)
	rate := func(what string, times []time.Duration) {
		r := feedEntries / middle(times).Seconds()
		feedResult(what, fmt.Sprintf("%.0f entries a second", r), fmt.Sprintf("at least %d", leastRate), r >= leastRate)
	}
	rate(fmt.Sprintf("append %d from one pipe", feedEntries), appends)
	rate("read them on another node", reads)

	waits, err := s.followLatency(ctx, feed.URI+"/followed")
	if err != nil {
		return err
	}
	feedResult("a single entry reaches a follower", fmt.Sprintf("%.1f ms; the slowest of %d, %.1f ms", 1000*middle(waits).Seconds(), len(waits), 1000*slices.Max(waits).Seconds()),
		fmt.Sprintf("at most %s", mostLatency), middle(waits) <= mostLatency)

	short, long, err := s.tailTimes(ctx, feed.URI)
	if err != nil {
		return err
	}
	ratio := long.Seconds() / short.Seconds()
	feedResult(fmt.Sprintf("the last %d of %d, and of %d", tailEntries, feedEntries/10, feedEntries),
		fmt.Sprintf("%.1f ms and %.1f ms; ratio %.2f", 1000*short.Seconds(), 1000*long.Seconds(), ratio), fmt.Sprintf("at most %.2f", mostTailRatio), ratio <= mostTailRatio)
	return nil
}

func feedResult(what, result, target string, met bool) {
	fmt.Printf("%-38s %-40s target %s: %s\n", what, result, target, metOrMissed(met))
}

// feedLines returns n lines of JSON, of entryBytes each without the line's end.
func feedLines(n int) (lines []byte) {
	for i := range n {
		start := len(lines)
		lines = fmt.Appendf(lines, `{"n":%d,"text":"`, i)
		for len(lines) < start+entryBytes {
			lines = append(lines, rand.Text()...)
		}
		lines = append(lines[:start+entryBytes-2], "\"}\n"...)
	}
	return lines
}

// timeFeed times a feed command, and checks its output unless want is nil.
func timeFeed(ctx context.Context, n *proc.Node, stdin, want []byte, args ...string) (time.Duration, error) {
	start := time.Now()
	o := n.Run(ctx, bytes.NewReader(stdin), append([]string{"feed"}, args...)...)
	took := time.Since(start)
	if o.Code != 0 || want != nil && o.Stdout != string(want) {
		return 0, fmt.Errorf("feed %s: exit %d, with %d bytes of output: %s", args[0], o.Code, len(o.Stdout), o.Stderr)
	}
	return took, nil
}

// followLatency times single lines from an open append's stdin to a follower's stdout.
func (s *surety) followLatency(ctx context.Context, uri string) (waits []time.Duration, _ error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	write, follow := s.uploader.Command(ctx, "feed", "append", uri), s.reader.Command(ctx, "feed", "read", uri, "--follow")
	in, noStdin := write.StdinPipe()
	out, noStdout := follow.StdoutPipe()
	if err := errors.Join(noStdin, noStdout, write.Start(), follow.Start()); err != nil {
		return nil, err
	}
	defer func() {
		cancel()
		_, _ = write.Wait(), follow.Wait() // both were killed
	}()
	followed := bufio.NewReader(out)
	for line := range bytes.Lines(feedLines(1 + singleEntries)) {
		start := time.Now()
		if _, err := in.Write(line); err != nil {
			return nil, err
		}
		if got, err := followed.ReadBytes('\n'); !bytes.Equal(got, line) {
			return nil, errors.Join(fmt.Errorf("the follower printed %q", got), err)
		}
		waits = append(waits, time.Since(start))
	}
	return waits[1:], nil // the first waited for the commands to start
}

// tailTimes reads the ends of a short and a long log, turn about, on a node that has neither.
func (s *surety) tailTimes(ctx context.Context, feed string) (short, long time.Duration, _ error) {
	lines, lengths := feedLines(feedEntries), []int{feedEntries / 10, feedEntries}
	upTo := func(n int) []byte { return lines[:n*(entryBytes+1)] }
	uri := func(n int) string { return fmt.Sprintf("%s/tail-%d", feed, n) }
	for _, n := range lengths {
		if _, err := timeFeed(ctx, s.uploader, upTo(n), nil, "append", uri(n)); err != nil {
			return 0, 0, err
		}
	}
	var times [2][]time.Duration
	for range tailRounds {
		for i, n := range lengths {
			from := n - tailEntries
			took, err := timeFeed(ctx, s.reader, nil, upTo(n)[len(upTo(from)):], "read", uri(n), "--from", strconv.Itoa(from))
			if err != nil {
				return 0, 0, err
			}
			times[i] = append(times[i], took)
		}
	}
	return middle(times[0]), middle(times[1]), nil
}
