package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

const (
	objectBytes = 1024
	// perPut is how many files one command puts.
	perPut = 1000

	mostGrowth = 1.5
	mostMemory = 512 << 20
	mostDelay  = time.Second
)

// scaleRun is what one channel showed.
type scaleRun struct {
	perObject time.Duration
	// The times of the small puts before and during the collection.
	quiet, collecting []time.Duration
	collection        time.Duration
	peak              int64
}

// benchScale fills one channel with a tenth of the objects and one with all.
func benchScale(ctx context.Context, o options, dir string) error {
	fmt.Printf("\nObjects of %d bytes on three holders, %d to a put\n\n", objectBytes, perPut)
	var runs []scaleRun
	for _, n := range []int{o.objects / 10, o.objects} {
		var run scaleRun
		err := onChannel(ctx, o, filepath.Join(dir, fmt.Sprint(n)), &run.peak, func(s *surety) error { return s.fillAndCollect(ctx, n, &run) })
		if err != nil {
			return err
		}
		fmt.Printf("; half collected in %.0f s; peak memory %d MiB\n", run.collection.Seconds(), run.peak>>20)
		fmt.Printf("        before the collection, %s\n        during it, %s\n", describePuts(run.quiet), describePuts(run.collecting))
		runs = append(runs, run)
	}
	growth, peak := runs[1].perObject.Seconds()/runs[0].perObject.Seconds(), max(runs[0].peak, runs[1].peak)
	delay := max(runs[0].delay(), runs[1].delay())
	fmt.Printf("\ntime per object, second to first  %.2f     under %.1f: %s\n", growth, mostGrowth, metOrMissed(growth < mostGrowth))
	fmt.Printf("peak memory of any node           %d MiB  under %d: %s\n", peak>>20, mostMemory>>20, metOrMissed(peak < mostMemory))
	fmt.Printf("longest delay by a collection     %d ms   under %d: %s\n", delay.Milliseconds(), mostDelay.Milliseconds(), metOrMissed(delay < mostDelay))
	return nil
}

// delay is how much longer the slowest put during the collection took than the median one before it.
func (r scaleRun) delay() time.Duration { return slices.Max(r.collecting) - middle(r.quiet) }

func describePuts(times []time.Duration) string {
	sorted := slices.Sorted(slices.Values(times))
	return fmt.Sprintf("%d puts: median %d ms, 99th percentile %d ms, slowest %d ms", len(sorted),
		middle(sorted).Milliseconds(), sorted[len(sorted)*99/100].Milliseconds(), slices.Max(sorted).Milliseconds())
}

// onChannel runs work on new nodes, and notes the most memory that any of them took.
func onChannel(ctx context.Context, o options, dir string, peak *int64, work func(*surety) error) error {
	s, err := startSurety(ctx, o.surety, dir, 3)
	defer s.stop()
	if err == nil {
		err = work(s)
	}
	for i := 0; err == nil && i < len(s.nodes); i++ {
		var own int64
		own, err = s.nodes[i].PeakMemory()
		*peak = max(*peak, own)
	}
	return err
}

func (s *surety) fillAndCollect(ctx context.Context, n int, run *scaleRun) error {
	var doomed []string
	var took time.Duration
	for done := 0; done < n; done += perPut {
		paths, err := writeSmallFiles(filepath.Join(filepath.Dir(s.uploader.Home), "input"), min(perPut, n-done))
		if err != nil {
			return err
		}
		start := time.Now()
		files, err := proc.JSON[[]client.File](ctx, s.uploader, append([]string{"put"}, paths...)...)
		if took += time.Since(start); err != nil {
			return err
		}
		for i := 0; i < len(files); i += 2 {
			doomed = append(doomed, files[i].CID)
		}
	}
	start := time.Now()
	if err := s.awaitHealth(ctx, n); err != nil {
		return err
	}
	run.perObject = (took + time.Since(start)) / time.Duration(n)
	fmt.Printf("%7d objects: %5.2f ms each", n, 1000*run.perObject.Seconds())

	quiet, err := s.timeWrites(ctx, func(writes int) bool { return writes < 20 })
	if err != nil {
		return err
	}
	collected := make(chan error, 1)
	start = time.Now()
	go func() { collected <- s.collect(ctx, doomed) }()
	during, err := s.timeWrites(ctx, func(writes int) bool { return writes == 0 || len(collected) == 0 })
	if err = errors.Join(err, <-collected); err != nil {
		return err
	}
	run.quiet, run.collecting, run.collection = quiet, during, time.Since(start)
	return s.awaitHealth(ctx, n-len(doomed)+len(quiet)+len(during))
}

func writeSmallFiles(dir string, n int) (paths []string, _ error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	for i := range n {
		content := make([]byte, objectBytes)
		_, _ = rand.Read(content) // never fails
		paths = append(paths, filepath.Join(dir, fmt.Sprint(i)))
		if err := os.WriteFile(paths[i], content, 0o644); err != nil {
			return nil, err
		}
	}
	return paths, nil
}

// until polls a condition that is too costly to ask often, for as long as it takes.
func until(ctx context.Context, met func() (bool, error)) error {
	for {
		if ok, err := met(); ok || err != nil {
			return err
		}
		select {
		case <-time.After(250 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// awaitHealth waits until the channel has so many objects, each with three copies.
func (s *surety) awaitHealth(ctx context.Context, objects int) error {
	return until(ctx, func() (bool, error) {
		h, err := proc.JSON[client.Health](ctx, s.uploader, "health")
		return h.Healthy && h.Objects == int64(objects), err
	})
}

// timeWrites times small puts by another member, one after another.
func (s *surety) timeWrites(ctx context.Context, more func(writes int) bool) (times []time.Duration, _ error) {
	for more(len(times)) {
		start := time.Now()
		if o := s.reader.Run(ctx, strings.NewReader(rand.Text()), "put", "-"); o.Code != 0 {
			return nil, fmt.Errorf("put: exit %d: %s", o.Code, o.Stderr)
		}
		times = append(times, time.Since(start))
	}
	return times, nil
}

// collect removes objects, waits until no holder has the last of them, and runs gc on every node.
func (s *surety) collect(ctx context.Context, cids []string) error {
	last, err := proc.JSON[client.File](ctx, s.uploader, "stat", cids[len(cids)-1])
	if err != nil {
		return err
	}
	if o := s.uploader.Run(ctx, strings.NewReader(strings.Join(cids, "\n")), "rm", "-"); o.Code != 0 {
		return fmt.Errorf("rm: exit %d: %s", o.Code, o.Stderr)
	}
	for _, n := range s.nodes {
		path := filepath.Join(n.Home, "sha1", last.SHA1[:2], last.SHA1[2:4], last.SHA1[4:6], last.SHA1)
		err := until(ctx, func() (bool, error) {
			_, err := os.Stat(path)
			return errors.Is(err, os.ErrNotExist), nil
		})
		if err == nil {
			_, err = proc.JSON[client.Collection](ctx, n, "gc")
		}
		if err != nil {
			return err
		}
	}
	return nil
}
