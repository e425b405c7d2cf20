package main

import (
	"bytes"
	"regexp"
	"sync"
	"testing"
	"time"

	"github.com/surety-store/surety/client"
)

type screen struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (s *screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.buf.Write(p)
}

func (s *screen) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.buf.String()
}

func TestTerminalGetsABarWithRateAndTimeLeft(t *testing.T) {
	var out screen
	d := &display{out: &out, terminal: true}
	defer d.finish()
	want := regexp.MustCompile(`fetching \[.*\] [\d.]+ .iB of 1.0 TiB, [\d.]+ .iB/s, [1-9]\w+ left`)
	for done, deadline := int64(0), time.Now().Add(time.Minute); !want.MatchString(out.String()); done += 1 << 20 {
		if time.Now().After(deadline) {
			t.Fatalf("the screen has %q", out.String())
		}
		d.event(client.Event{Phase: "fetching", Done: done, Total: 1 << 40})
		time.Sleep(10 * time.Millisecond)
	}
}

func TestPipeGetsOnlyNotices(t *testing.T) {
	var out screen
	d := &display{out: &out}
	d.event(client.Event{Phase: "fetching", Done: 1, Total: 2})
	d.event(client.Event{Notice: "a\x1b[2J"})
	d.finish()
	if got := out.String(); got != "\"a\\x1b[2J\"\n" {
		t.Fatalf("the pipe has %q", got)
	}
}
