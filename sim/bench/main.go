// Command bench times the real binary beside Kubo, rsync and nginx, turn about
// and on new random data each round, and holds the results against their targets.
// It runs on Linux, in a network namespace of its own. docs/performance.md has
// the method and the figures.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
)

type options struct {
	surety, ipfs, only string
	plot, keep         string
	peers              bool
	rounds             int

	size, delaySize, sourcesSize, memorySize, growthSize int64
	files, puts, startFiles, objects                     int
	idle                                                 time.Duration
}

// part is a benchmark that runs by itself, in an empty folder, and prints its figures.
type part struct {
	name string
	run  func(context.Context, options, string) ([]verdict, error)
}

// tableParts make the table of targets.
var tableParts = []part{
	{"files", benchFiles}, {"trees", benchTrees}, {"delay", benchDelay}, {"sources", benchSources}, {"again", benchAgain},
	{"small", benchSmall}, {"memory", benchMemory}, {"start", benchStart}, {"growth", benchGrowth},
}

var otherParts = []part{
	aside("feeds", benchFeeds), aside("gateway", benchGateway), aside("downloads", benchDownloads), aside("bags", benchBags), aside("scale", benchScale),
}

// aside is a part that adds nothing to the table.
func aside(name string, run func(context.Context, options, string) error) part {
	return part{name, func(ctx context.Context, o options, dir string) ([]verdict, error) { return nil, run(ctx, o, dir) }}
}

func names(parts []part) (all []string) {
	for _, p := range parts {
		all = append(all, p.name)
	}
	return all
}

func parseFlags() (o options) {
	sizeFlag := func(into *int64, name string, value int64, usage string) {
		*into = value
		flag.Func(name, fmt.Sprintf("%s (default %s)", usage, sizeOf(value)), func(s string) error {
			n, err := humanize.ParseBytes(s)
			if *into = int64(n); err == nil && (n < 2<<20 || n > 1<<40) {
				return errors.New("use a size from 2MiB to 1TiB")
			}
			return err
		})
	}
	flag.StringVar(&o.surety, "surety", "bin/surety", "the binary to time")
	flag.StringVar(&o.ipfs, "ipfs", "bin/tools/ipfs", "Kubo's binary")
	flag.StringVar(&o.only, "only", "table", fmt.Sprintf("the parts to run, with commas between: table, which is %s; %s; or all",
		strings.Join(names(tableParts), ", "), strings.Join(names(otherParts), ", ")))
	flag.StringVar(&o.plot, "plot", "", "draw the results against their targets in this SVG `file`")
	flag.StringVar(&o.keep, "keep", "", "keep each part's results in this `file`, and take those of the parts that do not run from it, for the last table and the plot; a part that fails loses its old ones")
	flag.BoolVar(&o.peers, "peers", true, "run the other programs too, in the parts of the table")
	flag.IntVar(&o.rounds, "rounds", 3, "times to run each job")
	sizeFlag(&o.size, "size", 1<<30, "of the file in the parts files, again, gateway and downloads")
	sizeFlag(&o.delaySize, "delay-size", 256<<20, "of the file in the part delay")
	sizeFlag(&o.sourcesSize, "sources-size", 192<<20, "of the file in the part sources")
	sizeFlag(&o.memorySize, "memory-size", 10<<30, "of the file in the part memory, which needs twice that of disk")
	sizeFlag(&o.growthSize, "growth-size", 200<<20, "of the smaller file in the part growth")
	flag.IntVar(&o.files, "files", 10_000, "in the tree of the parts trees and delay, and the smaller one of growth")
	flag.IntVar(&o.puts, "puts", 1000, "in each round of concurrent puts in the part small")
	flag.IntVar(&o.startFiles, "start-files", 1_000_000, "in the store of the part start")
	flag.IntVar(&o.objects, "objects", 100_000, "in the larger channel of the part scale; the part bags makes a fifth as many bags")
	flag.DurationVar(&o.idle, "idle", time.Minute, "how long the part memory watches idle nodes, whose ledger makes a block every 30s")
	flag.Parse()
	return o
}

func main() {
	o := parseFlags()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, o)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func chooseParts(list string) (chosen []part, _ error) {
	all := slices.Concat(tableParts, otherParts)
	for name := range strings.SplitSeq(list, ",") {
		switch i := slices.Index(names(all), name); {
		case name == "all":
			chosen = append(chosen, all...)
		case name == "table":
			chosen = append(chosen, tableParts...)
		case i >= 0:
			chosen = append(chosen, all[i])
		default:
			return nil, fmt.Errorf("there is no part %q: use table, all, or some of %s", name, strings.Join(names(all), ", "))
		}
	}
	return chosen, nil
}

// run goes on after a part that fails, so that one fault does not cost a long run.
func run(ctx context.Context, o options) error {
	if min(o.rounds, o.files, o.puts, o.startFiles) < 1 || o.objects < 100 || o.idle < time.Second {
		return errors.New("-rounds, -files, -puts and -start-files must be 1 or more, -objects 100 or more, and -idle 1s or more")
	}
	parts, err := chooseParts(o.only)
	if err != nil {
		return err
	}
	for _, path := range []*string{&o.surety, &o.ipfs} {
		if *path, err = filepath.Abs(*path); err != nil {
			return err
		}
	}
	kept, err := loadResults(o.keep)
	if err != nil {
		return err
	}
	if err := isolate(ctx); err != nil {
		return err
	}
	printMachine(ctx, o)

	var failures []error
	for _, p := range parts {
		start := time.Now()
		found, err := runPart(ctx, o, p)
		if err != nil {
			delete(kept, p.name)
			failures = append(failures, fmt.Errorf("%s: %w", p.name, err))
			progress("%s failed: %v", p.name, err)
		} else {
			kept[p.name] = found
			printVerdicts(found)
			progress("%s took %.0f s", p.name, time.Since(start).Seconds())
		}
		failures = append(failures, kept.save(o.keep))
		if ctx.Err() != nil {
			break
		}
	}
	verdicts := kept.table()
	if len(kept) > 1 && len(verdicts) > 0 {
		heading("All targets")
		printVerdicts(verdicts)
	}
	if o.plot != "" {
		failures = append(failures, writePlot(o.plot, verdicts))
	}
	return errors.Join(failures...)
}

func runPart(ctx context.Context, o options, p part) ([]verdict, error) {
	dir, err := os.MkdirTemp("", "surety-bench-")
	if err != nil {
		return nil, err
	}
	found, err := p.run(ctx, o, dir)
	return slices.DeleteFunc(found, verdict.unmeasured), errors.Join(err, os.RemoveAll(dir))
}
