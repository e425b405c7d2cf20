package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/ipfs"
	"github.com/surety-store/surety/sim/internal/proc"
)

const (
	smallFiles, smallSize = 1000, 4 << 10
	smallReaders          = 32
	// rest outlasts the time for which a gateway's check of a block stands.
	rest      = 31 * time.Second
	smallTime = 5 * time.Second
)

// webServer serves the benchmark's folder.
type webServer struct {
	name, url string
	// root is the folder's path there, and byCID is set if files can be asked for by their own CIDs.
	root  string
	byCID bool
}

// webBench is one folder, served four ways.
type webBench struct {
	options
	dir, source string
	servers     []webServer
	cids        []string             // of the small files
	read        map[string]time.Time // when each server last sent the large file
	running     []*proc.Process
}

func benchGateway(ctx context.Context, o options, dir string) error {
	b := &webBench{options: o, dir: dir, source: filepath.Join(dir, "source"), read: map[string]time.Time{}}
	defer func() {
		for _, p := range b.running {
			_ = p.Stop() // nginx must be asked, or its workers stay
		}
	}()
	if err := steps(b.write, func() error { return errors.Join(b.startSurety(ctx), b.startNginx(ctx)) }, func() error { return b.startKubo(ctx) }); err != nil {
		return err
	}
	jobs := map[string]func(webServer) (float64, error){
		"a large file, one reader, MB/s":   func(s webServer) (float64, error) { return b.large(ctx, s, 1) },
		"a large file, four readers, MB/s": func(s webServer) (float64, error) { return b.large(ctx, s, 4) },
		"a large file, one reader after a rest, MB/s": func(s webServer) (float64, error) {
			stream.Sleep(ctx, time.Until(b.read[s.name].Add(rest)))
			return b.large(ctx, s, 1)
		},
		"small files by CID, requests/s":  func(s webServer) (float64, error) { return b.small(ctx, s, s.byCID) },
		"small files by path, requests/s": func(s webServer) (float64, error) { return b.small(ctx, s, false) },
	}
	for _, s := range b.servers {
		if err := b.warm(ctx, s); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	fmt.Printf("\nWarm reads over HTTP, of one file of %s and of %d of %s: the median of %d rounds (least to most)\n\n",
		humanize.IBytes(uint64(o.size)), smallFiles, humanize.IBytes(smallSize), o.rounds)
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	for _, job := range slices.Sorted(maps.Keys(jobs)) {
		rates := make([][]float64, len(b.servers))
		for turn := range o.rounds * len(b.servers) {
			i := (turn + turn/len(b.servers)) % len(b.servers)
			rate, err := jobs[job](b.servers[i])
			if err != nil {
				return fmt.Errorf("%s: %w", b.servers[i].name, err)
			}
			rates[i] = append(rates[i], rate)
		}
		fmt.Fprintln(w, job)
		nginx, kubo := middle(rates[2]), middle(rates[3])
		for i, s := range b.servers {
			m := middle(rates[i])
			fmt.Fprintf(w, "  %s\t%.0f (%.0f to %.0f)\t%.2fx nginx\t%.2fx Kubo\n", s.name, m, slices.Min(rates[i]), slices.Max(rates[i]), m/nginx, m/kubo)
		}
	}
	return w.Flush()
}

func (b *webBench) write() error {
	seed := time.Now().UnixNano()
	err := os.MkdirAll(filepath.Join(b.source, "small"), 0o755)
	for i := range smallFiles {
		err = errors.Join(err, data.Write(filepath.Join(b.source, "small", strconv.Itoa(i)), seed, smallSize))
	}
	return errors.Join(err, data.Write(filepath.Join(b.source, "large"), seed, b.size))
}

func (b *webBench) startSurety(ctx context.Context) error {
	var nodes []*proc.Node
	for _, name := range []string{"provider", "distributor"} {
		n, err := proc.Init(ctx, b.surety, filepath.Join(b.dir, name))
		if err != nil {
			return err
		}
		// The scrub would read the large file beside one of the rounds.
		if err := os.WriteFile(filepath.Join(n.Home, "config.toml"), []byte("gateway = '127.0.0.1:0'\nscrub-rate = 0\n"), 0o600); err != nil {
			return err
		}
		if err = n.Start(ctx); n.Process != nil {
			nodes, b.running = append(nodes, n), append(b.running, n.Process)
		}
		if err != nil {
			return err
		}
	}
	_, errCreate := proc.JSON[client.Channel](ctx, nodes[0], "channel", "create", "bench")
	_, errSet := proc.JSON[struct{}](ctx, nodes[0], "channel", "set", "public-reads", "true")
	tree, errPut := proc.JSON[client.File](ctx, nodes[0], "put", b.source)
	small, errList := proc.JSON[[]client.File](ctx, nodes[0], "ls", tree.URI+"/small")
	err := errors.Join(errCreate, errSet, errPut, errList, nodes[0].Admit(ctx, nodes[1], "distributor"))
	for _, f := range small {
		b.cids = append(b.cids, f.CID)
	}
	for _, n := range nodes {
		status, failed := proc.JSON[client.Status](ctx, n, "status")
		b.servers, err = append(b.servers, webServer{filepath.Base(n.Home), status.Gateway, "/ipfs/" + tree.CID, true}), errors.Join(err, failed)
	}
	return err
}

func (b *webBench) startNginx(ctx context.Context) error {
	n, err := startNginx(ctx, b.dir, b.source, allProcesses)
	if n.Process != nil {
		b.running = append(b.running, n.Process)
	}
	b.servers = append(b.servers, webServer{name: "nginx", url: n.url})
	return err
}

func (b *webBench) startKubo(ctx context.Context) error {
	k := &ipfs.Node{Binary: b.ipfs, Repo: filepath.Join(b.dir, "kubo")}
	err := k.Start(ctx)
	if k.Process != nil {
		b.running = append(b.running, k.Process)
	}
	if err != nil {
		return err
	}
	root, err := k.Run(ctx, "add", "-Qr", b.source)
	url, unknown := os.ReadFile(filepath.Join(k.Repo, "gateway"))
	b.servers = append(b.servers, webServer{"Kubo", strings.TrimSpace(string(url)), "/ipfs/" + root, true})
	return errors.Join(err, unknown)
}

// warm reads everything once, and compares it with the source.
func (b *webBench) warm(ctx context.Context, s webServer) error {
	copied := filepath.Join(b.dir, "copy")
	defer os.RemoveAll(copied)
	err := curl(ctx, "--create-dirs", "-o", filepath.Join(copied, "large"), s.url+s.root+"/large",
		"-o", filepath.Join(copied, "small", "#1"), fmt.Sprintf("%s%s/small/[0-%d]", s.url, s.root, smallFiles-1)).Run()
	if s.byCID {
		for _, id := range b.cids {
			resp, failed := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Head(s.url + "/ipfs/" + id)
			if failed != nil || resp.Body.Close() != nil || resp.ContentLength != smallSize {
				return errors.Join(fmt.Errorf("it does not serve %s", id), failed)
			}
		}
	}
	return errors.Join(err, data.Same(b.source, copied))
}

// large returns the megabytes a second that some curls get together.
func (b *webBench) large(ctx context.Context, s webServer, readers int) (float64, error) {
	start, failures := time.Now(), make(chan error, readers)
	for range readers {
		go func() { failures <- curl(ctx, "-o", os.DevNull, s.url+s.root+"/large").Run() }()
	}
	var err error
	for range readers {
		err = errors.Join(err, <-failures)
	}
	b.read[s.name] = time.Now()
	return float64(int64(readers)*b.size) / 1e6 / time.Since(start).Seconds(), err
}

var requestRate = regexp.MustCompile(`Requests/sec:\s*([\d.]+)`)

// small returns the requests a second that wrk gets, going round the small files.
func (b *webBench) small(ctx context.Context, s webServer, byCID bool) (float64, error) {
	paths := make([]string, smallFiles)
	for i := range paths {
		if paths[i] = fmt.Sprint(s.root, "/small/", i); byCID {
			paths[i] = "/ipfs/" + b.cids[i]
		}
	}
	script := filepath.Join(b.dir, "small.lua")
	err := os.WriteFile(script, fmt.Appendf(nil, `local all, i = {"%s"}, 0
function init() for n, path in ipairs(all) do all[n] = wrk.format(nil, path) end end
function request() i = i %% #all + 1; return all[i] end`, strings.Join(paths, `","`)), 0o600)
	if err != nil {
		return 0, err
	}
	out, err := exec.CommandContext(ctx, "wrk", "-t1", fmt.Sprint("-c", smallReaders), fmt.Sprint("-d", smallTime), "-s", script, s.url).CombinedOutput()
	rate := requestRate.FindSubmatch(out)
	if err != nil || rate == nil || strings.Contains(string(out), "Non-2xx") || strings.Contains(string(out), "Socket errors") {
		return 0, errors.Join(fmt.Errorf("wrk: %s", out), err)
	}
	return strconv.ParseFloat(string(rate[1]), 64)
}
