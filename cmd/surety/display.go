package main

import (
	"fmt"
	"io"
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
	last     time.Time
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
	if elapsed := time.Since(d.last); e.Done > d.bar.Current() && elapsed > quietFor/6 {
		d.bar.EwmaSetCurrent(e.Done, elapsed)
		d.last = time.Now()
	}
}

func (d *display) begin(e client.Event) {
	const samples = 20 // that the rate and the time left are averaged over
	right := []decor.Decorator{decor.EwmaSpeed(decor.SizeB1024(0), "% .1f", samples)}
	counter := decor.Current(decor.SizeB1024(0), "% .1f")
	if e.Total >= 0 {
		counter = decor.Counters(decor.SizeB1024(0), "% .1f of % .1f")
		right = append(right, decor.Name(", "), decor.EwmaETA(decor.ET_STYLE_GO, samples), decor.Name(" left"))
	}
	d.bars = mpb.New(mpb.WithOutput(d.out), mpb.WithAutoRefresh())
	d.bar = d.bars.AddBar(0, mpb.BarWidth(20), mpb.PrependDecorators(decor.Name(e.Phase+" "), counter), mpb.AppendDecorators(right...))
	d.bar.SetCurrent(e.Done)
	d.phase, d.last = e.Phase, time.Now()
}

// finish takes the bar off the screen.
func (d *display) finish() {
	if d.bar != nil {
		d.bar.Abort(true)
		d.bars.Wait()
		d.bar = nil
	}
}
