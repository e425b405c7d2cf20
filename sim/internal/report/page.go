package report

import (
	"bytes"
	"cmp"
	_ "embed" // for the template
	"fmt"
	"html/template"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/sim/internal/history"
)

// mostDots is how many requests are drawn. Of more, an even sample is.
const mostDots = 4000

//go:embed page.html
var pages string

func render[T Run | Sweep](name string, data T, figures func() []figure) []byte {
	var page bytes.Buffer
	t := template.Must(template.New("").Funcs(template.FuncMap{"plus": func(a, b float64) float64 { return a + b }, "figures": figures}).Parse(pages))
	if err := t.ExecuteTemplate(&page, name, data); err != nil {
		panic(err)
	}
	return page.Bytes()
}

// Page is the report on a run.
func (r Run) Page() []byte { return render("run", r, r.figures) }

// Page is the report on a sweep.
func (s Sweep) Page() []byte { return render("sweep", s, s.figures) }

func (r Run) clock() axis {
	return axis{most: max(r.History.End.At.Seconds(), 1), from: left, to: right}
}

func (r Run) x(t time.Duration) float64 { return r.clock().at(t.Seconds()) }

// over returns a figure over the run's time, with the faults as bands behind it.
func (r Run) over(title, note string) figure {
	f := figure{Title: title, Note: note, Bottom: top + plotHeight}
	f.Across = r.clock().ticks(mostTicks, 1, func(s float64) string { return fmt.Sprintf("%g s", s) })
	for _, each := range r.History.Faults {
		f.Bands = append(f.Bands, bar{X: r.x(each.Start), Y: top, Width: max(r.x(each.End)-r.x(each.Start), 2), Height: plotHeight, Tip: each.Kind})
	}
	return f
}

// figures are the timeline and the plots.
func (r Run) figures() []figure { return []figure{r.timeline(), r.copies(), r.latency(), r.waste()} }

// timeline has a lane for each node that something happened to, and further
// ones below it for faults whose bars or labels would overlap.
func (r Run) timeline() figure {
	const letter = 7 // about the width of one in a label
	f := r.over("Timeline", "Faults, and what the ledger recorded against each node.")
	f.Bands, f.Legend = nil, []key{{"fault", "fault"}}
	var names []string
	lanes := map[string][][]bar{}
	open := func(name string) {
		if lanes[name] == nil {
			names, lanes[name] = append(names, name), [][]bar{nil}
		}
	}
	for _, each := range r.History.Faults {
		nodes := each.Nodes
		if len(nodes) == 0 {
			nodes = []string{"the channel"}
		}
		b := bar{r.x(each.Start), 0, max(r.x(each.End)-r.x(each.Start), 3), 16, "fault", each.Kind, cmp.Or(each.Effect, each.Problem)}
		covers := func(before bar) bool { return before.X+max(before.Width, letter*float64(len(before.Label)+1)) > b.X }
		for _, node := range nodes {
			open(node)
			if i := slices.IndexFunc(lanes[node], func(lane []bar) bool { return !slices.ContainsFunc(lane, covers) }); i >= 0 {
				lanes[node][i] = append(lanes[node][i], b)
			} else {
				lanes[node] = append(lanes[node], []bar{b})
			}
		}
	}
	for _, e := range r.History.Events {
		open(e.Node)
	}
	first := map[string]float64{}
	for _, name := range names {
		for i, lane := range lanes[name] {
			y := top + laneHeight*(float64(len(f.Up))+0.5)
			if f.Up = append(f.Up, tick{y, name}); i == 0 {
				first[name] = y
			}
			for _, b := range lane {
				b.Y = y - b.Height/2
				f.Bars = append(f.Bars, b)
			}
		}
	}
	for _, e := range r.History.Events {
		d := dot{r.x(e.At), first[e.Node], "event " + string(e.Kind), describe(e)}
		if e.Kind == history.Burned { // behind the report that caused it
			f.Dots = slices.Insert(f.Dots, 0, d)
		} else {
			f.Dots = append(f.Dots, d)
		}
		if k := (key{string(e.Kind), string(e.Kind)}); !slices.Contains(f.Legend, k) {
			f.Legend = append(f.Legend, k)
		}
	}
	f.Bottom = top + laneHeight*float64(max(len(f.Up), 1))
	return f
}

func describe(e history.Event) string {
	text := fmt.Sprintf("block %d: %s was %s", e.Height, e.Node, e.Kind)
	if e.Kind == history.Burned {
		text = fmt.Sprintf("block %d: the bond of %s was burned", e.Height, e.Node)
	}
	if e.By != "" {
		text += " by " + e.By
	}
	if e.Charge != "" {
		text += " (" + e.Charge + ")"
	}
	return text
}

// Chronicle is a table of the faults and events in their order, its head first.
func (r Run) Chronicle() [][]string {
	type entry struct {
		at   time.Duration
		text string
	}
	var entries []entry
	for _, f := range r.History.Faults {
		entries = append(entries, entry{f.Start, f.Kind + ": " + cmp.Or(f.Effect, f.Problem)})
	}
	for _, e := range r.History.Events {
		entries = append(entries, entry{e.At, describe(e)})
	}
	slices.SortStableFunc(entries, func(a, b entry) int { return cmp.Compare(a.at, b.at) })
	rows := [][]string{{"Time", "What happened"}}
	for _, e := range entries {
		rows = append(rows, []string{fmt.Sprintf("%.1f s", e.at.Seconds()), e.text})
	}
	return rows
}

// series returns a value of the samples, as steps.
func (r Run) series(y axis, value func(history.Sample) (float64, bool)) (points [][2]float64) {
	for _, s := range r.History.Samples {
		if v, ok := value(s); ok {
			if len(points) > 0 {
				points = append(points, [2]float64{r.x(s.At), points[len(points)-1][1]})
			}
			points = append(points, [2]float64{r.x(s.At), y.at(v)})
		}
	}
	return points
}

func (r Run) copies() figure {
	f, most := r.over("Copies", "Whole copies of the acknowledged files, on active providers that run. While no node answers, the last count stands."), 3.0
	for _, s := range r.History.Samples {
		most = max(most, s.Mean)
	}
	y := upTo(most + 0.5)
	f.Up = y.ticks(5, 1, humanize.Ftoa)
	f.trace("put under", "mean", r.series(y, func(s history.Sample) (float64, bool) { return s.Mean, s.Files > 0 }))
	f.trace("burned", "least", r.series(y, func(s history.Sample) (float64, bool) { return float64(s.Least), s.Files > 0 }))
	return f
}

func (r Run) latency() figure {
	f, slowest := r.over("Latency", "Each request, at the time when it began. A hollow one failed."), 0.0
	ops := slices.DeleteFunc(slices.Clone(r.History.Ops), func(op history.Op) bool { return op.Final })
	for _, op := range ops {
		slowest = max(slowest, milliseconds(op.End-op.Start))
	}
	y := latencies(slowest)
	f.Up = y.ticks(mostTicks, 1, latency)
	for i := 0; i < len(ops); i += 1 + len(ops)/mostDots {
		op, took := ops[i], milliseconds(ops[i].End-ops[i].Start)
		d := dot{r.x(op.Start), y.at(took), string(op.Verb), fmt.Sprintf("%s of %s on %s: %s %.300s", op.Verb, op.Subject, op.Node, latency(took), op.Err)}
		if !op.OK() {
			d.Class += " failed"
		}
		f.Dots = append(f.Dots, d)
	}
	for _, verb := range history.Verbs {
		f.Legend = append(f.Legend, key{string(verb), string(verb)})
	}
	return f
}

func (r Run) waste() figure {
	const mib = 1 << 20
	f, y := r.over("Wasted bytes", "Wrong blocks that liars have sent, to all victims together."), upTo(1.1*max(float64(r.History.Wasted()), mib))
	f.Up = y.ticks(5, mib, size)
	f.trace("burned", "wasted", r.series(y, func(s history.Sample) (float64, bool) { return float64(s.Wasted), true }))
	return f
}

// figures plot the runs side by side.
func (s Sweep) figures() []figure {
	x := axis{least: -0.5, most: float64(len(s.Runs)) - 0.5, from: left, to: right}
	blank := func(title, note string) figure {
		f := figure{Title: title, Note: note + ", by " + s.Key + ".", Bottom: top + plotHeight}
		for i := 0; i < len(s.Values); i += 1 + (len(s.Values)-1)/mostTicks {
			f.Across = append(f.Across, tick{x.at(float64(i)), s.Values[i]})
		}
		return f
	}
	plot := func(f *figure, y axis, class, name string, label func(float64) string, value func(*history.History) float64) {
		var points [][2]float64
		for i, r := range s.Runs {
			if v := value(r.History); r.Error == "" && (v > 0 || !y.log) {
				points = append(points, [2]float64{x.at(float64(i)), y.at(v)})
				f.Dots = append(f.Dots, dot{x.at(float64(i)), y.at(v), class, s.Values[i] + ": " + label(v)})
			}
		}
		f.trace(class, name, points)
	}
	slowest, longest, wasted := 0.0, 1.0, float64(1<<20)
	for _, r := range s.Runs {
		for _, verb := range timed {
			slowest = max(slowest, milliseconds(r.History.Tally(verb).Median))
		}
		longest, wasted = max(longest, r.History.End.At.Seconds()), max(wasted, float64(r.History.Wasted()))
	}
	times, took, waste := blank("Latency", "The median request"), blank("Time", "Until all was mended and checked"), blank("Wasted bytes", "Wrong blocks that liars sent")
	seconds := func(s float64) string { return fmt.Sprintf("%.0f s", s) }
	times.Up, took.Up, waste.Up = latencies(slowest).ticks(mostTicks, 1, latency), upTo(1.1*longest).ticks(5, 1, seconds), upTo(1.1*wasted).ticks(5, 1<<20, size)
	for _, verb := range timed {
		plot(&times, latencies(slowest), string(verb), string(verb), latency, func(h *history.History) float64 { return milliseconds(h.Tally(verb).Median) })
	}
	plot(&took, upTo(1.1*longest), "put", "whole run", seconds, func(h *history.History) float64 { return h.End.At.Seconds() })
	plot(&waste, upTo(1.1*wasted), "burned", "wasted", size, func(h *history.History) float64 { return float64(h.Wasted()) })
	return []figure{times, took, waste}
}
