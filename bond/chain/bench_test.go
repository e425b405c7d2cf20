//go:build unix

package chain

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/surety-store/surety/bond"
)

// BenchmarkSubmit times a follower's commitment until it is final there.
func BenchmarkSubmit(b *testing.B) {
	for _, size := range []struct{ providers, down, rtt int }{{1, 0, 0}, {3, 0, 0}, {3, 2, 0}, {4, 0, 0}, {4, 1, 0}, {7, 0, 0}, {3, 0, 200}, {4, 0, 200}, {4, 1, 200}} {
		b.Run(fmt.Sprintf("providers=%d/down=%d/rtt=%dms", size.providers, size.down, size.rtt), func(b *testing.B) {
			c := newCluster(b, b.TempDir(), time.Now())
			c.delay = time.Duration(size.rtt) * time.Millisecond / 2
			c.grow(size.providers)
			n := c.admit(c.nodes[0], bond.RoleMember)
			n.start()
			c.agree(c.nodes...)
			for _, p := range c.nodes[1 : 1+size.down] {
				p.stop()
			}
			n.submit(commitOf(-1))
			for i := 0; b.Loop(); i++ {
				n.submit(commitOf(i))
			}
		})
	}
}

// BenchmarkJoin times a new member from its start until its first commitment is final.
func BenchmarkJoin(b *testing.B) {
	for _, blocks := range []bond.Height{0, 1000} {
		b.Run(fmt.Sprintf("blocks=%d", blocks), func(b *testing.B) {
			c := grown(b, 3)
			owner := c.nodes[0]
			for i := 0; owner.Head().Height < blocks; i++ {
				owner.submit(commitOf(i))
			}
			for b.Loop() {
				b.StopTimer()
				n := c.admit(owner, bond.RoleMember)
				b.StartTimer()
				n.start()
				n.submit(commitOf(-1))
				b.StopTimer()
				n.stop()
				b.StartTimer()
			}
		})
	}
}

// BenchmarkIdle gives the share of one core that each of four idle providers takes, libp2p included.
func BenchmarkIdle(b *testing.B) {
	c := grown(b, 4)
	c.agree(c.nodes...)
	time.Sleep(time.Second)
	used := func() time.Duration {
		var u syscall.Rusage
		check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &u))
		return time.Duration(u.Utime.Nano() + u.Stime.Nano())
	}
	before := used()
	for b.Loop() {
		time.Sleep(time.Second)
	}
	b.ReportMetric(100*(used()-before).Seconds()/b.Elapsed().Seconds()/4, "%cpu/node")
}
