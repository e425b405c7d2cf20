package main

import (
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/surety-store/surety/client"
)

// quietFor is how long work goes on before it gets a bar.
const quietFor = 300 * time.Millisecond

// display shows a request's news: notices always, and on a terminal a bar
// for the phase under way.
type display struct {
	out      io.Writer
	terminal bool
	since    time.Time
	bars     *mpb.Progress
	bar      *mpb.Bar
	phase    string
}

func newDisplay(out *os.File) *display {
	return &display{out: out, terminal: term.IsTerminal(int(out.Fd())), since: time.Now()}
}

func (d *display) event(e client.Event) {
	if e.Notice != "" {
		d.finish()
		fmt.Fprintln(d.out, printable(e.Notice))
		return
	}
	if !d.terminal || time.Since(d.since) < quietFor {
		return
	}
	if d.bar == nil || e.Phase != d.phase {
		d.finish()
		d.begin(e)
	}
	d.bar.SetTotal(max(e.Total, e.Done), false)
	d.bar.SetCurrent(e.Done)
}

func (d *display) begin(e client.Event) {
	var filler mpb.BarFillerBuilder = mpb.BarStyle()
	if e.Total < 0 {
		filler = mpb.SpinnerStyle().PositionLeft()
	}
	gauge := &gauge{known: e.Total >= 0, unit: e.Unit, samples: []sample{{time.Now(), e.Done}}}
	d.bars, d.phase = mpb.New(mpb.WithOutput(d.out), mpb.WithAutoRefresh()), e.Phase
	d.bar = d.bars.New(0, filler, mpb.BarWidth(20), mpb.PrependDecorators(decor.Name(e.Phase)), mpb.AppendDecorators(decor.Any(gauge.text)))
}

// rateWindow is the time that the rate is averaged over.
const rateWindow = 5 * time.Second

// gauge words a bar's amount, rate and time left.
type gauge struct {
	known   bool   // the total
	unit    string // empty for bytes
	samples []sample
}

type sample struct {
	at   time.Time
	done int64
}

func (g *gauge) text(s decor.Statistics) string {
	now := time.Now()
	for len(g.samples) > 1 && now.Sub(g.samples[1].at) > rateWindow {
		g.samples = g.samples[1:]
	}
	g.samples = append(g.samples, sample{now, s.Current})
	word := size
	if g.unit != "" {
		word = count
	}
	words := word(s.Current) + when(g.known, " of "+word(s.Total)) + when(g.unit != "", " "+g.unit)
	rate := float64(s.Current-g.samples[0].done) / now.Sub(g.samples[0].at).Seconds()
	if rate >= 1 {
		words += ", " + word(int64(rate)) + "/s"
		if left := math.Ceil(float64(s.Total-s.Current) / rate); g.known && left < 1e9 {
			words += fmt.Sprintf(", %s left", time.Duration(left)*time.Second)
		}
	}
	return words
}

// finish takes the bar off the screen.
func (d *display) finish() {
	if d.bar != nil {
		d.bar.Abort(true)
		d.bars.Wait()
		d.bar = nil
	}
}
