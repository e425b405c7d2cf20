package report

import (
	"fmt"
	"math"
	"strings"
)

// A figure is 900 units wide. These are the edges of what is drawn in it.
const (
	left, right = 130.0, 880.0
	top         = 12.0
	plotHeight  = 170.0
	laneHeight  = 22.0
	mostTicks   = 10
)

// figure is a drawing, in the units of its SVG.
type figure struct {
	Title, Note string
	Bottom      float64
	Across, Up  []tick
	Bands       []bar // behind all else
	Bars        []bar
	Lines       []line
	Dots        []dot
	Legend      []key
}

type tick struct {
	At    float64
	Label string
}

type bar struct {
	X, Y, Width, Height float64
	Class, Label, Tip   string
}

type line struct{ Points, Class string }

type dot struct {
	X, Y       float64
	Class, Tip string
}

type key struct{ Class, Label string }

// axis places values along one edge.
type axis struct {
	least, most, from, to float64
	log                   bool
}

func (a axis) at(v float64) float64 {
	share := (v - a.least) / (a.most - a.least)
	if a.log {
		share = math.Log(max(v, a.least)/a.least) / math.Log(a.most/a.least)
	}
	return math.Round(10*(a.from+share*(a.to-a.from))) / 10
}

// ticks are at round multiples of unit, or on a logarithmic axis at powers of ten.
func (a axis) ticks(count int, unit float64, label func(float64) string) (all []tick) {
	step := unit
	for i := 0; a.most/step > float64(count); i++ {
		step *= []float64{2, 2.5, 2}[i%3]
	}
	for v := a.least; v <= a.most; {
		if all = append(all, tick{a.at(v), label(v)}); a.log {
			v *= 10
		} else {
			v += step
		}
	}
	return all
}

func upTo(most float64) axis { return axis{most: most, from: top + plotHeight, to: top} }

// latencies is an axis of milliseconds that reaches past slowest.
func latencies(slowest float64) axis {
	a := upTo(math.Pow(10, math.Ceil(math.Log10(max(slowest, 10)))))
	a.least, a.log = 1, true
	return a
}

func (f *figure) trace(class, label string, points [][2]float64) {
	var path strings.Builder
	for _, p := range points {
		fmt.Fprintf(&path, "%g,%g ", p[0], p[1])
	}
	f.Lines, f.Legend = append(f.Lines, line{path.String(), class}), append(f.Legend, key{class, label})
}
