//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

var long = flag.Bool("long", false, "run the tests that take many minutes")

func takesLong(t *testing.T) {
	if !*long {
		t.Skip("use make test-scale")
	}
}

func TestBurstOfCommitments(t *testing.T) {
	takesLong(t)
	const perMember, perPut = 2500, 10
	providers, members := newChannel(t, 4, 2)
	paused, late := providers[3], newNode(t)
	ok(t, paused.Signal(syscall.SIGSTOP))

	var burst errgroup.Group
	for m, member := range members {
		c, err := client.Open(member.Home)
		ok(t, err)
		defer c.Close()
		dir := t.TempDir()
		for first := 0; first < perMember; first += perPut {
			var paths []string
			for i := first; i < first+perPut; i++ {
				paths = append(paths, filepath.Join(dir, fmt.Sprint(i)))
				ok(t, os.WriteFile(paths[i-first], fmt.Append(nil, m, " ", i), 0o644))
			}
			burst.Go(func() error {
				_, err := c.PutAll(t.Context(), paths, client.PutOptions{})
				return err
			})
		}
	}
	ok(t, providers[0].Admit(t.Context(), late, "provider"))
	ok(t, burst.Wait())
	ok(t, paused.Signal(syscall.SIGCONT))

	all := slices.Concat(providers, members, []*proc.Node{late})
	eventually(t, "every node has the same commitments, each with its copies", func() bool {
		views := map[string]bool{}
		for _, n := range all {
			if h := result[client.Health](t, n, "health"); !h.Healthy || h.Objects != 2*perMember {
				return false
			}
			var view strings.Builder
			for _, bag := range result[[]client.Bag](t, n, "bag", "ls", "--all") {
				for _, f := range result[[]client.File](t, n, "ls", "--bag", fmt.Sprint(bag.ID)) {
					fmt.Fprintln(&view, bag.ID, f.CID, f.Holders)
				}
			}
			views[view.String()] = strings.Count(view.String(), "\n") == 2*perMember
		}
		for _, whole := range views {
			return whole && len(views) == 1
		}
		return false
	})
}

func TestResourcesLevelOff(t *testing.T) {
	takesLong(t)
	const lasts = 20 * time.Minute
	providers, members := newChannel(t, 3, 2)
	writer, reader := members[0], members[1]
	watched := []*proc.Node{providers[0], providers[1], writer}
	samples := make([][]client.Usage, len(watched))
	for start, round := time.Now(), int64(0); time.Since(start) < lasts; round++ {
		file := newFile(t, round, 1+round*7919%(2*mib))
		uri := result[client.File](t, writer, "put", file).URI
		getsBack(t, reader, uri, file)
		must(t, reader, "rm", "--local", uri)
		must(t, writer, "rm", uri)
		ok(t, os.Remove(file))
		if round%10 == 0 {
			for i, n := range watched {
				samples[i] = append(samples[i], result[client.Status](t, n, "status").Usage)
			}
			again := []*proc.Node{reader, providers[2]}[round/10%2]
			again.Kill()
			ok(t, again.Start(t.Context()))
		}
		time.Sleep(500 * time.Millisecond) // the pace of the workload
	}
	// The last quarter is held against an earlier one: for memory the third, since the ledger's caches
	// take the first half to fill. Since the second there are dozens of starts, so one leak for each shows.
	for i, all := range samples {
		for _, resource := range []struct {
			name  string
			of    func(client.Usage) int64
			since int
			slack int64
		}{
			{"memory", func(u client.Usage) int64 { return u.Memory }, 2, 8 * mib},
			{"goroutines", func(u client.Usage) int64 { return int64(u.Goroutines) }, 1, 8},
			{"descriptors", func(u client.Usage) int64 { return int64(u.Descriptors) }, 1, 8},
		} {
			var medians []int64
			for quarter := range slices.Chunk(all[len(all)%4:], len(all)/4) {
				var values []int64
				for _, u := range quarter {
					values = append(values, resource.of(u))
				}
				slices.Sort(values)
				medians = append(medians, values[len(values)/2])
			}
			t.Logf("node %d, %s, median of each quarter of %d samples: %v", i, resource.name, len(all), medians)
			if medians[1] == 0 || medians[3] > medians[resource.since]+resource.slack {
				t.Errorf("node %d: %s still grow", i, resource.name)
			}
		}
	}
}
