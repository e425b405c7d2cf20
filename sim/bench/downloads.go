package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/proc"
)

const (
	// sendLimit is low enough that it, and not the processors, is what readers compete for.
	sendLimit = 100_000_000
	// limitedSize is the most that is read under it.
	limitedSize = 5 * sendLimit
	crowdSize   = 32
)

// tollBench is a provider with one file and no free allowance, a member that
// pays for it, and a distributor that does not.
type tollBench struct {
	options
	nodes                         []*proc.Node
	provider, member, distributor *proc.Node
	file                          client.File
	url, bearer                   string
}

// contest is two ways to read, each of which returns megabytes a second.
type contest struct {
	title, base, other string
	runBase, runOther  func() (float64, error)
}

func benchDownloads(ctx context.Context, o options, dir string) error {
	b := &tollBench{options: o}
	defer func() {
		for _, n := range b.nodes {
			n.Kill()
		}
	}()
	if err := b.start(ctx, dir); err != nil {
		return err
	}
	fmt.Printf("\nDownloads of %s from one provider, MB/s: the median of %d rounds (least to most)\n\n", humanize.IBytes(uint64(o.size)), o.rounds)
	return steps(func() error { return b.metering(ctx) }, func() error { return b.priority(ctx) })
}

func (b *tollBench) start(ctx context.Context, dir string) error {
	for _, name := range []string{"provider", "member", "distributor"} {
		n, err := proc.Init(ctx, b.surety, filepath.Join(dir, name))
		if b.nodes = append(b.nodes, n); err == nil {
			err = configure(ctx, n, 0)
		}
		if err != nil {
			return err
		}
	}
	b.provider, b.member, b.distributor = b.nodes[0], b.nodes[1], b.nodes[2]
	path := filepath.Join(dir, "data.bin")
	do := func(args ...string) func() error {
		return func() error {
			_, err := proc.JSON[struct{}](ctx, b.provider, args...)
			return err
		}
	}
	return steps(
		do("channel", "create", "bench"), do("channel", "set", "public-reads", "true"),
		func() error { return b.provider.Command(ctx, "rates", "propose", "allowance", "0").Run() },
		func() error { return b.provider.Admit(ctx, b.member, "member") },
		func() error { return b.provider.Admit(ctx, b.distributor, "distributor") },
		func() error { return data.Write(path, time.Now().UnixNano(), b.size) },
		func() (err error) {
			b.file, err = proc.JSON[client.File](ctx, b.provider, "put", path)
			return err
		},
		func() error {
			token, err := proc.JSON[client.Token](ctx, b.member, "token")
			b.bearer = "Authorization: Bearer " + token.Token
			return errors.Join(err, b.findGateway(ctx))
		},
	)
}

// configure starts a node with a send limit. No other limit holds its anonymous readers back.
func configure(ctx context.Context, n *proc.Node, limit int64) error {
	config := fmt.Appendf(nil, "gateway = '127.0.0.1:0'\nscrub-rate = 0\nanonymous-limit = 0\nsend-limit = %d\n", limit)
	if err := os.WriteFile(filepath.Join(n.Home, "config.toml"), config, 0o600); err != nil {
		return err
	}
	return n.Start(ctx)
}

func (b *tollBench) findGateway(ctx context.Context) error {
	status, err := proc.JSON[client.Status](ctx, b.provider, "status")
	b.url = status.Gateway + "/ipfs/" + b.file.CID
	return err
}

// metering compares reads that are billed with reads of the same node that are not, and checks the bill.
func (b *tollBench) metering(ctx context.Context) error {
	before, err := proc.JSON[client.Credit](ctx, b.member, "credit")
	if err != nil {
		return err
	}
	overHTTP := func(args ...string) func() (float64, error) {
		return func() (float64, error) { return rateOf(b.size, curl(ctx, append(args, "-o", os.DevNull, b.url)...)) }
	}
	cat := func(n *proc.Node) func() (float64, error) {
		return func() (float64, error) { return rateOf(b.size, n.Command(ctx, "cat", b.file.URI)) }
	}
	err = errors.Join(
		b.compare(contest{"metering over HTTP", "anonymous", "a token, billed", overHTTP(), overHTTP("-H", b.bearer)}),
		b.compare(contest{"metering over Surety's protocol", "a distributor, free", "a member, billed", cat(b.distributor), cat(b.member)}))
	if err != nil {
		return err
	}
	read := uint64(b.size) * 2 * uint64(b.rounds+1)
	return b.provider.Await(ctx, func() bool {
		after, err := proc.JSON[client.Credit](ctx, b.member, "credit")
		return err == nil && before.Balance-after.Balance >= read
	})
}

// priority compares a token's reads under a send limit, with and without a crowd that fills it.
func (b *tollBench) priority(ctx context.Context) error {
	if err := steps(b.provider.Stop, func() error { return configure(ctx, b.provider, sendLimit) }, func() error { return b.findGateway(ctx) }); err != nil {
		return err
	}
	size := min(b.size, limitedSize)
	read := func() (float64, error) {
		return rateOf(size, curl(ctx, "-H", b.bearer, "-r", fmt.Sprint("0-", size-1), "-o", os.DevNull, b.url))
	}
	var filled, left []float64
	crowded := func() (rate float64, err error) {
		c := startCrowd(ctx, b.url)
		filled = append(filled, c.rateWhile(func() {
			err = b.provider.Await(ctx, func() bool { return c.bytes.Load() >= 2*sendLimit || c.failure.Load() != nil })
		}))
		if err == nil {
			left = append(left, c.rateWhile(func() { rate, err = read() }))
		}
		return rate, errors.Join(err, c.stop())
	}
	title := fmt.Sprintf("a token, under a send-limit of %d", sendLimit/1_000_000)
	if err := b.compare(contest{title, "alone", fmt.Sprintf("beside %d anonymous readers", crowdSize), read, crowded}); err != nil {
		return err
	}
	_, err := fmt.Printf("  those readers get %.0f before it comes, and %.0f beside it\n", middle(filled), middle(left))
	return err
}

// compare runs both ways turn about, after a round that warms them.
func (b *tollBench) compare(c contest) error {
	var rates [2][]float64
	for turn := range 2 * (b.rounds + 1) {
		i := (turn + turn/2) % 2
		rate, err := [...]func() (float64, error){c.runBase, c.runOther}[i]()
		if err != nil {
			return fmt.Errorf("%s: %w", c.title, err)
		} else if turn >= 2 {
			rates[i] = append(rates[i], rate)
		}
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(w, c.title)
	for i, name := range []string{c.base, c.other} {
		m := middle(rates[i])
		fmt.Fprintf(w, "  %s\t%.0f (%.0f to %.0f)\t%.1f%%\n", name, m, slices.Min(rates[i]), slices.Max(rates[i]), 100*m/middle(rates[0]))
	}
	return w.Flush()
}

// rateOf returns the megabytes a second of a command that reads so many bytes.
func rateOf(size int64, cmd *exec.Cmd) (float64, error) {
	start := time.Now()
	cmd.Stderr = os.Stderr
	err := cmd.Run()
	return float64(size) / 1e6 / time.Since(start).Seconds(), err
}

// crowd is anonymous readers, each of which reads one URL again and again.
type crowd struct {
	bytes   atomic.Int64
	failure atomic.Pointer[error]
	cancel  context.CancelFunc
	reading sync.WaitGroup
}

func startCrowd(ctx context.Context, url string) *crowd {
	c, web := new(crowd), &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	ctx, c.cancel = context.WithCancel(ctx)
	for range crowdSize {
		c.reading.Go(func() {
			var err error
			for err == nil {
				err = c.read(ctx, web, url)
			}
			if ctx.Err() == nil {
				c.failure.Store(&err)
			}
		})
	}
	return c
}

func (c *crowd) read(ctx context.Context, web *http.Client, url string) error {
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	resp, err := web.Do(r)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("an anonymous reader got %s", resp.Status)
	}
	_, err = io.Copy(c, resp.Body)
	return err
}

func (c *crowd) Write(p []byte) (int, error) {
	c.bytes.Add(int64(len(p)))
	return len(p), nil
}

// rateWhile returns the megabytes a second that the crowd gets during some work.
func (c *crowd) rateWhile(work func()) float64 {
	start, before := time.Now(), c.bytes.Load()
	work()
	return float64(c.bytes.Load()-before) / 1e6 / time.Since(start).Seconds()
}

func (c *crowd) stop() error {
	c.cancel()
	c.reading.Wait()
	if err := c.failure.Load(); err != nil {
		return *err
	}
	return nil
}
