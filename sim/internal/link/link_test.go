package link

import (
	"context"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/surety-store/surety/sim/internal/scenario"
)

// pair connects a to b, with a pipe for the socket so that time can be virtual.
func pair(t *testing.T, n *Network) (a, b net.Conn) {
	socket, b := net.Pipe()
	a = n.carry("a", "b", socket)
	t.Cleanup(func() { n.Reset("a") })
	return a, b
}

func timeSend(t *testing.T, from, to net.Conn, size int) time.Duration {
	start := time.Now()
	go func() { _, _ = from.Write(make([]byte, size)) }()
	if _, err := io.ReadFull(to, make([]byte, size)); err != nil {
		t.Fatal(err)
	}
	return time.Since(start)
}

func TestQuality(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		q           scenario.Quality
		size        int
		least, most time.Duration
	}{
		"perfect":   {scenario.Quality{}, 1e6, 0, 0},
		"delay":     {scenario.Quality{Delay: 50 * ms}, 1e6, 50 * ms, 50 * ms},
		"bandwidth": {scenario.Quality{Delay: 50 * ms, Bandwidth: 1e6}, 2e6, 2040 * ms, 2050 * ms},
		// 1460 bytes / 0.1 s × √150 is 179 kB/s.
		"loss": {scenario.Quality{Delay: 50 * ms, Loss: 0.01}, 1e6, 5600 * ms, 5800 * ms},
	} {
		synctest.Test(t, func(t *testing.T) {
			n := New(1)
			n.Impose(Rule{Nodes: []string{Everyone}, Quality: c.q})
			a, b := pair(t, n)
			for _, took := range []time.Duration{timeSend(t, a, b, c.size), timeSend(t, b, a, c.size)} {
				if took < c.least || took > c.most {
					t.Errorf("%s: took %s", name, took)
				}
			}
		})
	}
}

func TestWorseningNeverImprovesALink(t *testing.T) {
	const ms = time.Millisecond
	n, all := New(1), []string{Everyone}
	n.Impose(Rule{Nodes: all, Quality: scenario.Quality{Delay: 80 * ms, Bandwidth: 1e6}})
	for _, c := range []struct {
		by, want scenario.Quality
		met      bool
	}{
		{scenario.Quality{Delay: ms, Bandwidth: 2e6}, scenario.Quality{Delay: 80 * ms, Bandwidth: 1e6}, false},
		{scenario.Quality{Loss: 0.1}, scenario.Quality{Delay: 80 * ms, Bandwidth: 1e6, Loss: 0.1}, true},
		{scenario.Quality{Loss: 0.01}, scenario.Quality{Delay: 80 * ms, Bandwidth: 1e6, Loss: 0.1}, true},
		{scenario.Quality{Delay: 90 * ms, Bandwidth: 1e3}, scenario.Quality{Delay: 90 * ms, Bandwidth: 1e3, Loss: 0.1}, true},
	} {
		imposed := n.Impose(Rule{Nodes: all, Quality: c.by, Worsen: true})
		if got, _ := n.open(t.Context(), "a", "b"); got != c.want || imposed.Met() != c.met {
			t.Errorf("after %+v the link is %+v, met: %t", c.by, got, imposed.Met())
		}
	}
}

func TestCutHoldsBytesUntilLifted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := New(1)
		a, b := pair(t, n)
		inside := n.Impose(Rule{Nodes: []string{"a", "b"}, Cut: true})
		if took := timeSend(t, a, b, 10); took != 0 || inside.Met() {
			t.Errorf("two on one side of a cut took %s", took)
		}
		cut := n.Impose(Rule{Nodes: []string{"b"}, Cut: true})
		time.AfterFunc(time.Minute, cut.Lift)
		if took := timeSend(t, a, b, 10); took != time.Minute || !cut.Met() || n.Sent("a") != 20 {
			t.Errorf("across a cut took %s, with %d bytes sent", took, n.Sent("a"))
		}
	})
}

func TestDialsOnlyItsOwnNodes(t *testing.T) {
	l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	if _, err := New(1).Attach("a", "").DialContext(t.Context(), "tcp", l.Addr().String()); err == nil {
		t.Fatal("it dialled an address that was never attached")
	}
}
