//go:build unix

package chain

import (
	"fmt"
	"io/fs"
	"path/filepath"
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
	before := cpuUsed(b)
	for b.Loop() {
		time.Sleep(time.Second)
	}
	b.ReportMetric(100*(cpuUsed(b)-before).Seconds()/b.Elapsed().Seconds()/4, "%cpu/node")
}

func cpuUsed(b *testing.B) time.Duration {
	var u syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &u))
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

func mibUnder(b *testing.B, dir string) (mib float64) {
	check(b, filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if info, err := d.Info(); err == nil { // a compaction may delete it
			mib += float64(info.Size()) / (1 << 20)
		}
		return nil
	}))
	return mib
}

// BenchmarkGrowth commits 100,000 objects, 200 at a time, and then has a new
// member copy them. It logs processor time, which other work disturbs least.
func BenchmarkGrowth(b *testing.B) {
	const objects, batch, stage = 100_000, 200, 10_000
	for b.Loop() {
		c := grown(b, 1)
		owner := c.nodes[0]
		for done := 0; done < objects; {
			before, slowest := cpuUsed(b), time.Duration(0)
			for range stage / batch {
				var commit bond.Commit
				for ; len(commit.Items) < batch; done++ {
					commit.Items = append(commit.Items, commitOf(done).Items...)
				}
				began := cpuUsed(b)
				owner.submit(commit)
				slowest = max(slowest, cpuUsed(b)-began)
			}
			b.Logf("%d objects: %v each, %v for the slowest batch, %.0f MiB on disk", done, (cpuUsed(b)-before)/stage, slowest, mibUnder(b, owner.cfg.Dir))
		}
		n, before := c.admit(owner, bond.RoleMember), cpuUsed(b)
		n.start()
		check(b, n.WaitHeight(b.Context(), owner.Head().Height))
		b.ReportMetric((cpuUsed(b) - before).Seconds(), "cpu-s/snapshot")
	}
}
