package main

import (
	"errors"
	"fmt"
	"html"
	"math"
	"os"
	"strings"
)

// The plot's measures, in the units of its SVG.
const (
	plotWidth = 960
	plotTop   = 58
	rowHeight = 20
	labelsEnd = 330
	targetAt  = 490
	resultsAt = 655
	// An octave is the width of a doubling. Bars end after so many to either side of the target.
	octave, octaves = 48, 3
)

// writePlot draws each result as a bar from its target, on a logarithmic axis.
// It has a background of its own, so it reads the same on a light and a dark page.
func writePlot(path string, all []verdict) error {
	if len(all) == 0 {
		return errors.New("there is nothing to plot: choose a part of the table, and leave -peers on")
	}
	var svg strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	bottom := plotTop + len(all)*rowHeight
	add(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="Helvetica,Arial,sans-serif" font-size="12" fill="#1f2328">`, plotWidth, bottom+12)
	add(`<title>Each result against its target</title>`)
	add(`<rect width="100%%" height="100%%" rx="6" fill="#fff"/>`)
	add(`<text x="%d" y="24" text-anchor="middle" font-size="14" font-weight="bold">How many times better than its target each result is</text>`, targetAt)
	for i := 0; i < len(all); i += 2 {
		add(`<rect x="8" y="%d" width="%d" height="%d" fill="#f3f5f7"/>`, plotTop+i*rowHeight, plotWidth-16, rowHeight)
	}
	for i, label := range [2*octaves + 1]string{"≤ 1/8", "1/4", "1/2", "target", "2", "4", "≥ 8"} {
		x := targetAt + (i-octaves)*octave
		add(`<path d="M%d %dV%d" stroke="#d1d9e0"/><text x="%[1]d" y="%[4]d" text-anchor="middle" fill="#59636e">%s</text>`, x, plotTop, bottom, plotTop-8, label)
	}
	for i, v := range all {
		y, colour, aim := plotTop+i*rowHeight, "#2b7bba", v.aim()
		if !v.met() {
			colour, aim = "#d9620f", aim+": missed"
		}
		length := octave * max(-octaves, min(octaves, math.Log2(v.margin())))
		add(`<text x="%d" y="%d" text-anchor="end">%s</text>`, labelsEnd, y+14, html.EscapeString(strings.ReplaceAll(v.Job, "`", "")))
		add(`<rect x="%.1f" y="%d" width="%.1f" height="12" fill="%s"/>`, targetAt+min(length, 0), y+4, max(math.Abs(length), 2), colour)
		add(`<text x="%d" y="%d">%s <tspan fill="#59636e">(%s)</tspan></text>`, resultsAt, y+14, html.EscapeString(v.result()), aim)
	}
	add(`<path d="M%d %dV%d" stroke="#1f2328"/></svg>`, targetAt, plotTop, bottom)
	return os.WriteFile(path, []byte(svg.String()), 0o644)
}
