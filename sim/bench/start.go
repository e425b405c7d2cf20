package main

import (
	"context"
	"fmt"
	"time"

	"github.com/dustin/go-humanize/english"
)

const (
	// The many files are put as trees of perTree, and are tiny, which is the cheapest way to make them.
	perTree, tinySize = 10_000, 16

	catRunning = "`cat`, node running"
	catStopped = "`cat`, node stopped"
	nodeStart  = "A node's start"
)

// benchStart times a command and a node's start, on a provider with one small file and then with very many.
func benchStart(ctx context.Context, o options, dir string) ([]verdict, error) {
	s, err := startProviders(ctx, o.surety, dir, 1)
	defer s.stop()
	if err != nil {
		return nil, err
	}
	var t sheet
	n, small, content := s.uploader, s.object(fileInput(dir, treeFileSize)), newNoise()
	cat := func() error { return compare(content.reader(small.size), output(n.Command(ctx, "cat", small.uri))) }
	// The node's process changes at each start.
	round := func(store string) func() error {
		stopped := program{name: bySurety}
		return func() error {
			return steps(
				t.repeated(catRunning+", "+store, s.program(), shortRuns, cat),
				func() error { return n.Stop() },
				t.repeated(catStopped+", "+store, stopped, shortRuns, cat),
				func() error {
					start := time.Now()
					if err := n.Start(ctx); err != nil {
						return err
					}
					t.add(nodeStart+", "+store, bySurety, time.Since(start), serversCPU(s.program().servers))
					return cat()
				},
			)
		}
	}
	fill := func() error {
		for left := o.startFiles; left > 0; left -= perTree {
			tree := s.object(treeInput(dir, min(left, perTree)))
			tree.size = tinySize
			if err := steps(tree.renew, tree.put(ctx)); err != nil {
				return err
			}
		}
		progress("%s files are stored", count(o.startFiles))
		return nil
	}
	one, many := "one file", fmt.Sprint(count(o.startFiles), " files")
	err = steps(
		func() error { return overwrite(small.path, 0, content.reader(small.size), nil) }, small.put(ctx, "--local"),
		func() error { return inRounds(o.rounds, turn(), round(one)) }, fill,
		func() error { return inRounds(o.rounds, turn(), round(many)) },
	)
	if err != nil {
		return nil, err
	}
	heading("Starting")
	note("Rounds: %d, with %d of each `cat` of %s in each. The node is its channel's provider. Its many files have %d bytes each,\n"+
		"in trees of %s. A start follows a clean stop, with a warm page cache, and lasts until `status` says that the node runs.",
		o.rounds, shortRuns, sizeOf(small.size), tinySize, count(perTree))
	t.print()
	slower := func(job string) float64 {
		return 1000 * max(t.seconds(job+", "+one, bySurety), t.seconds(job+", "+many, bySurety))
	}
	sizes := fmt.Sprintf(", %s among up to %s", sizeOf(small.size), many)
	trees := english.Plural((o.startFiles+perTree-1)/perTree, "tree", "")
	return []verdict{
		{catRunning + sizes, slower(catRunning), " ms", atMost, 50},
		{catStopped + sizes, slower(catStopped), " ms", atMost, 50},
		{nodeStart + ", " + many + " in " + trees, t.seconds(nodeStart+", "+many, bySurety), " s", atMost, 2},
	}, nil
}
