package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/proc"
)

// newDistributor returns a public channel's providers and a distributor. The providers
// read their files only to serve them.
func newDistributor(t *testing.T, providers int, flags ...string) ([]*proc.Node, *gateway) {
	t.Helper()
	p, d := make([]*proc.Node, providers), newGateway(t, flags...)
	for i := range p {
		p[i] = newHome(t)
		ok(t, os.WriteFile(filepath.Join(p[i].Home, "config.toml"), []byte("scrub-rate = 0\n"), 0o600))
		ok(t, p[i].Start(t.Context()))
		if i == 0 {
			must(t, p[0], "channel", "create", "lab")
		} else {
			ok(t, p[0].Admit(t.Context(), p[i], "provider"))
		}
	}
	ok(t, p[0].Admit(t.Context(), d.Node, "distributor"))
	must(t, p[0], "channel", "set", "public-reads", "true")
	return p, d
}

func (g *gateway) onDisk() int64 { return bytesUnder(filepath.Join(g.Home, "gateway-cache-1")) }

// bytesRead returns what a process has read from files and sockets, by Linux's count, or else 0.
func bytesRead(n *proc.Node) int64 {
	counts, _ := os.ReadFile(fmt.Sprintf("/proc/%d/io", n.PID()))
	if match := regexp.MustCompile(`rchar: (\d+)`).FindSubmatch(counts); match != nil {
		read, _ := strconv.ParseInt(string(match[1]), 10, 64)
		return read
	}
	return 0
}

// download compares a URL's bytes with those of newFile, without keeping them.
func download(url string, seed, size int64) error {
	resp, err := web.Get(url)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	same := &data.Comparer{Want: data.Reader(seed, "data.bin", size)}
	if _, err := io.Copy(same, resp.Body); err != nil || !same.Whole() {
		return errors.Join(fmt.Errorf("%s: %s, with other bytes", url, resp.Status), err)
	}
	return nil
}

func TestColdReads(t *testing.T) {
	t.Parallel()
	const readers, popular, tail = 200, 6 * mib, 64 << 10
	size := int64(24 * mib)
	if *large {
		size = 1024 * mib
	}
	p, d := newDistributor(t, 1, "--gateway-cache", "16MiB")
	origin, path := p[0], newFile(t, 1, size)
	big := result[client.File](t, origin, "put", path)
	small := result[client.File](t, origin, "put", newFile(t, 2, popular))
	must(t, d.Node, "stat", small.URI)
	cost := func(what string, most int64, read func()) {
		t.Helper()
		fetched, served := d.cache(t).Fetched, bytesRead(origin)
		read()
		served, fetched = bytesRead(origin)-served, d.cache(t).Fetched-fetched
		if t.Logf("%s: %d bytes fetched, and %d read by the holder", what, fetched, served); max(fetched, served) > most {
			t.Errorf("%s cost over %d bytes", what, most)
		}
	}

	ask(t, d.url+"/sha1/"+big.SHA1, "Cache-Control: only-if-cached").is(412)
	cost("the end of a file", 2*mib, func() {
		want := make([]byte, tail)
		f, err := os.Open(path)
		ok(t, err)
		defer f.Close()
		_, err = f.ReadAt(want, size-tail)
		ok(t, err)
		ask(t, d.url+"/sha1/"+big.SHA1, fmt.Sprint("Range: bytes=-", tail)).is(206).says(string(want))
	})

	before, unknown := d.PeakMemory()
	cost("many readers", popular+mib, func() {
		var reading sync.WaitGroup
		for range readers {
			reading.Go(func() {
				if err := download(d.url+"/ipfs/"+small.CID, 2, popular); err != nil {
					t.Error(err)
				}
			})
		}
		reading.Wait()
	})
	if peak, _ := d.PeakMemory(); unknown == nil {
		if t.Logf("the peak of memory went from %d to %d MiB", before/mib, peak/mib); peak-before > readers*mib/2 {
			t.Error("each reader takes memory by the block")
		}
	}

	cost("a file larger than the cache", size+size/100+mib, func() { ok(t, download(d.url+"/sha1/"+big.SHA1, 1, size)) })
	if used := d.onDisk(); used > 16*mib || used < 12*mib || bytesUnder(filepath.Join(d.Home, "sha1")) > 0 {
		t.Errorf("a cache of 16 MiB takes %d bytes, or the distributor archives", used)
	}
}

func TestDistributorThroughFaults(t *testing.T) {
	t.Parallel()
	const size = 4 * mib
	p, d := newDistributor(t, 2)
	files := make([]client.File, 5)
	for i := range files {
		files[i] = result[client.File](t, p[0], "put", newFile(t, int64(i), size))
	}
	url := func(i int) string { return d.url + "/sha1/" + files[i].SHA1 }
	const kept, removed, removedWhileOff, begun, cold = 0, 1, 2, 3, 4

	ok(t, p[1].Signal(syscall.SIGSTOP))
	for _, i := range []int{kept, removed, removedWhileOff} {
		ok(t, download(url(i), int64(i), size))
	}
	ok(t, p[1].Signal(syscall.SIGCONT))
	ask(t, url(begun), "Range: bytes=0-2000000").is(206)

	// Until its holders have freed it, a removed object is served as a shared one would be.
	gone := func(i int) {
		t.Helper()
		eventually(t, "it is unknown", func() bool { return ask(t, url(i), "Range: bytes=0-0").StatusCode == http.StatusNotFound })
	}
	used := d.onDisk()
	must(t, p[0], "rm", files[removed].URI)
	eventually(t, "it leaves the cache unasked", func() bool { return d.onDisk() <= used-size })
	gone(removed)

	ok(t, d.Stop())
	used = d.onDisk()
	must(t, p[0], "rm", files[removedWhileOff].URI)
	d.start(t)
	eventually(t, "it leaves the cache of a distributor that was off", func() bool { return d.onDisk() <= used-size })
	gone(removedWhileOff)

	for _, n := range append(p, d.Node) {
		n.Kill()
	}
	d.start(t)
	ok(t, download(url(kept), kept, size))

	var waiting sync.WaitGroup // each of these waits some seconds for the holders
	defer waiting.Wait()
	aside := func(name string, test func(*testing.T)) { waiting.Go(func() { t.Run(name, test) }) }
	for name, request := range map[string]string{"GET": url(cold), "HEAD": "HEAD " + url(cold), "CAR": d.url + "/ipfs/" + files[cold].CID + "?format=car"} {
		aside(name, func(t *testing.T) { ask(t, request).is(503, uncached, "Retry-After: 5", "Etag: ") })
	}
	aside("range", func(t *testing.T) { ask(t, url(begun), "Range: bytes=3000000-").is(503, uncached, "Content-Range: ") })
	for _, format := range []string{"", "?format=car", "?format=tar"} {
		half := d.url + "/ipfs/" + files[begun].CID + format
		aside("half"+format, func(t *testing.T) {
			resp := begin(t, half)
			if n, err := io.Copy(io.Discard, resp.Body); err == nil || resp.StatusCode != http.StatusOK {
				t.Errorf("half a file gave %s, %d bytes and %v", resp.Status, n, err)
			}
		})
		// Its exit codes are for a short body, and for a connection that was reset.
		for version, exits := range map[string][]int{"--http1.1": {18}, "--http1.0": {18, 56}} {
			aside("curl"+version+format, func(t *testing.T) {
				curl := exec.CommandContext(t.Context(), "curl", version, "--noproxy", "*", "-fso", os.DevNull, half)
				if err := curl.Run(); curl.ProcessState == nil {
					t.Skip(err)
				} else if !slices.Contains(exits, curl.ProcessState.ExitCode()) {
					t.Errorf("half a file ends curl with %v", err)
				}
			})
		}
	}
}

func TestOneLostBlockCutsNoOtherDownload(t *testing.T) {
	t.Parallel()
	const size = 40 * mib
	p, d := newDistributor(t, 1)
	good, bad := newFile(t, 1, size), strings.Repeat("rot", mib)
	ok(t, os.WriteFile(filepath.Join(filepath.Dir(good), "bad"), []byte(bad), 0o600))
	root := d.url + "/ipfs/" + result[client.File](t, p[0], "put", filepath.Dir(good)).CID
	flip(t, result[client.Location](t, p[0], "get", "sha1://"+sha1Of(bad)).Path, 0)

	var reading sync.WaitGroup
	var done atomic.Bool
	reading.Go(func() {
		defer done.Store(true)
		if err := download(root+"/data.bin", 1, size); err != nil {
			t.Error(err)
		}
	})
	defer reading.Wait()
	for !done.Load() {
		ask(t, root+"/bad").is(503)
	}
}

func TestDistributorServesItsBuckets(t *testing.T) {
	t.Parallel()
	p, near := newDistributor(t, 1)
	lead, far := p[0], newGateway(t)
	ok(t, lead.Admit(t.Context(), far.Node, "distributor"))
	file := result[client.File](t, lead, "put", newFile(t, 1, 1000))
	route := "/sha1/" + file.SHA1 + "/data.bin"
	must(t, lead, "distribution", "family", "create", "all")
	for bucket, d := range []*gateway{near, far} {
		must(t, lead, "distribution", "bucket", "create", "all")
		must(t, lead, "distribution", "invite", fmt.Sprint(bucket+1), d.ID)
		must(t, d.Node, "distribution", "accept", fmt.Sprint(bucket+1))
	}
	must(t, lead, "distribution", "assign", "2", "default")
	ask(t, near.url+route).is(421, uncached)

	must(t, far.Node, "distribution", "live", "--url", far.url)
	ask(t, near.url+route+"?download=true").is(307, uncached, "Location: "+far.url+route+"?download=true")
	wantURLs(t, lead, file.URI, far.url+route)
	ok(t, download(far.url+route, 1, 1000))
	must(t, lead, "channel", "set", "public-reads", "false")
	eventually(t, "the channel is private there", func() bool { return ask(t, far.url+route).StatusCode == http.StatusUnauthorized })
	ok(t, download(result[client.Link](t, lead, "link", file.URI).URL, 1, 1000))
	if near.onDisk() != 0 || far.onDisk() == 0 {
		t.Errorf("the caches have %d and %d bytes", near.onDisk(), far.onDisk())
	}

	must(t, far.Node, "distribution", "serve", "--none")
	ask(t, far.url+route, "Authorization: Bearer "+result[client.Token](t, lead, "token").Token).is(421)
}
