// Package report shows runs to people: as text, and as a page of HTML.
package report

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/surety-store/surety/sim/internal/history"
)

// Run is a history that has been judged.
type Run struct {
	Name, Summary, Repeat string
	Seed                  int64
	History               *history.History
	Verdicts              []history.Verdict
	Error                 string // why the run did not come to its checks; its history is then empty
}

// Sweep is a run for each value of a key.
type Sweep struct {
	Name, Key  string
	Values     []string
	Runs       []Run
	Unfinished int // values that an interruption left with no run
}

// OK reports whether every rule held.
func (r Run) OK() bool {
	return r.Error == "" && !slices.ContainsFunc(r.Verdicts, func(v history.Verdict) bool { return len(v.Broken) > 0 })
}

func (r Run) verdict() string {
	if r.OK() {
		return "passed"
	}
	return "FAILED"
}

// Outcome is one line.
func (r Run) Outcome() string {
	h := r.History
	if r.Error != "" {
		return "ended in an error: " + r.Error
	}
	return fmt.Sprintf("%s in %.0f s on %s: %s acknowledged, %d lost, %s burned, %s wasted", r.verdict(), h.End.At.Seconds(),
		english.Plural(len(h.Nodes), "node", ""), english.Plural(h.Writes(), "write", ""), len(h.Lost()),
		english.Plural(len(h.End.Burned), "bond", ""), size(float64(h.Wasted())))
}

func size(bytes float64) string { return humanize.IBytes(uint64(bytes)) }

func milliseconds(d time.Duration) float64 { return 1000 * d.Seconds() }

func latency(ms float64) string {
	switch {
	case ms == 0:
		return "-"
	case ms < 10:
		return humanize.FtoaWithDigits(ms, 1) + " ms"
	case ms < 1000:
		return fmt.Sprintf("%.0f ms", ms)
	}
	return humanize.FtoaWithDigits(ms/1000, 1) + " s"
}

// Requests is a table, its head first.
func (r Run) Requests() [][]string {
	rows := [][]string{{"Request", "Done", "Failed", "Median", "95%", "Slowest"}}
	for _, verb := range history.Verbs {
		if t := r.History.Tally(verb); t.OK+t.Failed > 0 {
			rows = append(rows, []string{string(verb), fmt.Sprint(t.OK), fmt.Sprint(t.Failed),
				latency(milliseconds(t.Median)), latency(milliseconds(t.P95)), latency(milliseconds(t.Slowest))})
		}
	}
	return rows
}

func columns(rows [][]string) string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	_ = w.Flush() // a Builder takes all
	return text.String()
}

// Text is the summary of a run.
func (r Run) Text() string {
	var rules [][]string
	for _, v := range r.Verdicts {
		mark := "ok"
		if len(v.Broken) > 0 {
			mark = "BROKEN"
		}
		rules = append(rules, []string{mark, v.Rule})
	}
	return fmt.Sprintf("%s\n%s\n%s with seed %d %s", columns(r.Requests()), columns(rules), r.Name, r.Seed, r.Outcome())
}

var timed = []history.Verb{history.Put, history.Get, history.Append, history.Read}

// Table has a row for each run, its head first.
func (s Sweep) Table() [][]string {
	rows := [][]string{{s.Key, "Result", "Writes", "Failed", "Lost", "Burned", "Wasted", "Put", "Get", "Append", "Read", "Took"}}
	for i, r := range s.Runs {
		if r.Error != "" {
			rows = append(rows, append([]string{s.Values[i], "ERROR"}, slices.Repeat([]string{"-"}, len(rows[0])-2)...))
			continue
		}
		h, failed := r.History, 0
		for _, verb := range history.Verbs {
			failed += h.Tally(verb).Failed
		}
		row := []string{s.Values[i], r.verdict(), fmt.Sprint(h.Writes()), fmt.Sprint(failed), fmt.Sprint(len(h.Lost())), fmt.Sprint(len(h.End.Burned)), size(float64(h.Wasted()))}
		for _, verb := range timed {
			row = append(row, latency(milliseconds(h.Tally(verb).Median)))
		}
		rows = append(rows, append(row, fmt.Sprintf("%.0f s", h.End.At.Seconds())))
	}
	return rows
}

// Outcome is one line.
func (s Sweep) Outcome() string {
	passed := len(slices.DeleteFunc(slices.Clone(s.Runs), func(r Run) bool { return !r.OK() }))
	line := fmt.Sprintf("%d of %s passed", passed, english.Plural(len(s.Runs), "run", ""))
	if s.Unfinished > 0 {
		line += fmt.Sprintf(", and %d more did not finish", s.Unfinished)
	}
	return line
}

// Text is the table, and a bar for the median write of each run.
func (s Sweep) Text() string {
	const width = 50
	verb := history.Put
	if !slices.ContainsFunc(s.Runs, func(r Run) bool { return r.History.Tally(verb) != history.Tally{} }) {
		verb = history.Append
	}
	longest := time.Nanosecond
	for _, r := range s.Runs {
		longest = max(longest, r.History.Tally(verb).Median)
	}
	bars := [][]string{{s.Key, "Median " + string(verb)}}
	for i, r := range s.Runs {
		median := r.History.Tally(verb).Median
		bars = append(bars, []string{s.Values[i], strings.Repeat("█", int(math.Ceil(width*median.Seconds()/longest.Seconds()))) + " " + latency(milliseconds(median))})
	}
	return fmt.Sprintf("%s\n%s\n%s: %s; times of requests are medians", columns(s.Table()), columns(bars), s.Name, s.Outcome())
}
