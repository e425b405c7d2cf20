package main

import (
	"fmt"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/surety-store/surety/sim/internal/proc"
)

const (
	// Servers have settled once they use no more than quietCPU in quietTime.
	quietTime, quietCPU = 200 * time.Millisecond, 20 * time.Millisecond
	mostSettling        = 20 * time.Second
)

// The programs that ratios name.
const (
	bySurety = "Surety"
	byKubo   = "Kubo"
	byRsync  = "rsync"
)

// program is a contender, and the servers that work for it.
type program struct {
	name    string
	servers []*proc.Process
	// inProcess is set if the benchmark's own process does some of the work.
	inProcess bool
}

// cpu returns what its servers have used, with all commands that have ended.
func (p program) cpu() time.Duration {
	total := serversCPU(p.servers) + usage(syscall.RUSAGE_CHILDREN)
	if p.inProcess {
		total += usage(syscall.RUSAGE_SELF)
	}
	return total
}

func usage(who int) time.Duration {
	var u syscall.Rusage
	_ = syscall.Getrusage(who, &u) // fails only for another who
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

func serversCPU(servers []*proc.Process) (total time.Duration) {
	for _, p := range servers {
		if used, err := p.CPU(); err == nil { // else it has ended, and works no more
			total += used
		}
	}
	return total
}

// timing is one program's rounds of one job.
type timing struct {
	job, by   string
	wall, cpu []time.Duration
}

// spread gives the median, least and most seconds.
func (t *timing) spread() string {
	return fmt.Sprintf("%s (%s to %s)", figure(middle(t.wall).Seconds()), figure(slices.Min(t.wall).Seconds()), figure(slices.Max(t.wall).Seconds()))
}

// sheet times jobs, and prints them in the order in which they first ran.
type sheet struct {
	timings []*timing
	servers []*proc.Process // of every program that has run
}

// settle waits until what earlier work left to the servers and the disk is done.
func (s *sheet) settle(by program) {
	for _, p := range by.servers {
		if !slices.Contains(s.servers, p) {
			s.servers = append(s.servers, p)
		}
	}
	syscall.Sync()
	defer syscall.Sync()
	for start := time.Now(); time.Since(start) < mostSettling; {
		before := serversCPU(s.servers)
		if time.Sleep(quietTime); serversCPU(s.servers)-before <= quietCPU {
			return
		}
	}
	progress("warning: the servers are still busy after %s", mostSettling)
}

// timed returns a step that times some work, from a quiet machine until its data is on disk.
func (s *sheet) timed(job string, by program, work ...func() error) func() error {
	return func() error {
		s.settle(by)
		cpu, start := by.cpu(), time.Now()
		if err := steps(work...); err != nil {
			return fmt.Errorf("%s: %s: %w", by.name, job, err)
		}
		syscall.Sync()
		wall := time.Since(start)
		cpu = by.cpu() - cpu
		s.add(job, by.name, wall, cpu)
		progress("%s: %s: %s s, %s s of CPU", by.name, job, figure(wall.Seconds()), figure(cpu.Seconds()))
		return nil
	}
}

// further is timed for a job that begins with the one just timed, and need not do that again.
func (s *sheet) further(job, begun string, by program, rest func() error) func() error {
	return func() error {
		if err := s.timed(job, by, rest)(); err != nil {
			return err
		}
		whole, first := s.find(job, by.name), s.find(begun, by.name)
		round := len(whole.wall) - 1
		whole.wall[round] += first.wall[round]
		whole.cpu[round] += first.cpu[round]
		return nil
	}
}

// repeated is timed for work that is too short to wait between, and that syncs
// what it writes. Each run is given the mean of their CPU times.
func (s *sheet) repeated(job string, by program, runs int, work func() error) func() error {
	return func() error {
		s.settle(by)
		cpu, walls := by.cpu(), make([]time.Duration, runs)
		for i := range walls {
			start := time.Now()
			if err := work(); err != nil {
				return fmt.Errorf("%s: %s: %w", by.name, job, err)
			}
			walls[i] = time.Since(start)
		}
		cpu = (by.cpu() - cpu) / time.Duration(runs)
		for _, wall := range walls {
			s.add(job, by.name, wall, cpu)
		}
		return nil
	}
}

func (s *sheet) find(job, by string) *timing {
	for _, t := range s.timings {
		if t.job == job && t.by == by {
			return t
		}
	}
	return nil
}

func (s *sheet) add(job, by string, wall, cpu time.Duration) {
	t := s.find(job, by)
	if t == nil {
		t = &timing{job: job, by: by}
		s.timings = append(s.timings, t)
	}
	t.wall, t.cpu = append(t.wall, wall), append(t.cpu, cpu)
}

// seconds returns a job's median, or NaN if the program did not do it.
func (s *sheet) seconds(job, by string) float64 {
	if t := s.find(job, by); t != nil {
		return middle(t.wall).Seconds()
	}
	return math.NaN()
}

// asFast holds Surety to a multiple of a peer's speed.
func (s *sheet) asFast(job, subject, peer string, b bound, target float64) verdict {
	return verdict{job + ", " + subject, s.seconds(job, peer) / s.seconds(job, bySurety), "× as fast as " + peer, b, target}
}

// within holds Surety to a multiple of a peer's time.
func (s *sheet) within(job, subject, peer string, target float64) verdict {
	return verdict{job + ", " + subject, s.seconds(job, bySurety) / s.seconds(job, peer), "× " + peer + "'s time", atMost, target}
}

func (s *sheet) print() {
	printHeader("Job", "Program", "Seconds", "CPU seconds", "Surety is this many times as fast")
	var jobs []string
	for _, t := range s.timings {
		if !slices.Contains(jobs, t.job) {
			jobs = append(jobs, t.job)
		}
	}
	for _, job := range jobs {
		title := job
		for _, t := range s.timings {
			if t.job != job {
				continue
			}
			median, ratio := middle(t.wall).Seconds(), ""
			if ours := s.seconds(job, bySurety); t.by != bySurety && !math.IsNaN(ours) {
				ratio = figure(median / ours)
			}
			printRow(title, t.by, t.spread(), figure(middle(t.cpu).Seconds()), ratio)
			title = ""
		}
	}
}

// middle returns the median.
func middle[T time.Duration | float64](values []T) T {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}
