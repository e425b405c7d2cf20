package cas

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	chunker "github.com/ipfs/boxo/chunker"
	"github.com/ipfs/boxo/ipld/unixfs/importer/balanced"
	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	"github.com/ipfs/boxo/ipld/unixfs/importer/trickle"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"github.com/surety-store/surety/internal/fault"
)

func TestFetchAsksOnceForEachBlock(t *testing.T) {
	origin, entries := newStore(t), numberedFiles(5000)
	maps.Copy(entries, variedTree())
	delete(entries, "tail")
	entries["zeros"] = string(make([]byte, 40*mib))
	root := putPath(t, origin, writeTree(t, entries), mine)
	for _, o := range []Object{root, putBytes(t, origin, nil, mine), putBytes(t, origin, random(1, pageSize+1), mine)} {
		s, src := newStore(t), spyOn(origin, o)
		equal(t, "object", must(s.Fetch(t.Context(), src, o.CID, FetchOptions{Hold: mine, MaxSize: o.Size, MaxDAGSize: o.DAGSize})), o)
		equal(t, "requests", src.total, len(src.asked))
		check(s.Check(t.Context(), o.CID, nil))
		equal(t, "again, from nowhere", must(s.Fetch(t.Context(), blocks{}, o.CID, unlimited(mine))), o)
		if o.Dir {
			wantTree(t, exported(t, s, placeOf(s, o)), entries)
			equal(t, "in a sharded folder", placeOf(s, o, "file-04321.txt").Length, 4)
			wantKind(t, failure(s.Locate(Name{CID: o.CID, Path: []string{"file-9.txt"}}, "lab")), fault.NotFound)
		}
		check(s.Release(o.CID, mine))
		wantEmpty(t, s)
	}
}

// distant answers after a round trip of one second, and notes its greatest load.
type distant struct {
	Source
	mu          sync.Mutex
	bytes, peak int
}

func (d *distant) Ask(w Want) <-chan Answer {
	d.add(w.Size)
	answer := make(chan Answer, 1)
	time.AfterFunc(time.Second, func() {
		d.add(-w.Size)
		answer <- <-d.Source.Ask(w)
	})
	return answer
}

func (d *distant) add(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bytes += n
	d.peak = max(d.peak, d.bytes)
}

func TestFetchTakesFewRoundTrips(t *testing.T) {
	dag := blocks{}
	var folders, leaves []ref
	for i := range 30 {
		var files []ref
		for j := range 100 {
			files = append(files, dag.raw(fmt.Append(nil, i, j)).named(fmt.Sprint(j)))
		}
		large := dag.file(dag.raw(random(byte(i), 100_000)), dag.raw(random(byte(i+100), 100_000)))
		folders = append(folders, dag.folder(append(files, large.named("large"))...).named(fmt.Sprint(i)))
	}
	for i := range 60 {
		leaves = append(leaves, dag.raw(random(byte(i), mib)))
	}
	for root, trips := range map[ref]time.Duration{
		dag.folder(folders...): 4, // one for each level
		dag.file(dag.file(leaves[:20]...), dag.file(leaves[20:40]...), dag.file(leaves[40:]...)): 5,
	} {
		synctest.Test(t, func(t *testing.T) {
			s, src, start := newStore(t), &distant{Source: dag}, time.Now()
			must(s.Fetch(t.Context(), src, root.id, unlimited(mine)))
			if took := time.Since(start); took > trips*time.Second || src.peak > windowSize+mib {
				t.Fatalf("took %v round trips with %d bytes in flight", took.Seconds(), src.peak)
			}
		})
	}
}

func TestFetchResumesAndTrustsNothing(t *testing.T) {
	origin, s, data := newStore(t), newStore(t), random(1, 10*mib)
	o := putBytes(t, origin, data, mine)
	src := spyOn(origin, o)
	src.limit = 1 + 6
	wantKind(t, failure(s.Fetch(t.Context(), src, o.CID, unlimited(mine))), fault.Unavailable)
	wantKind(t, failure(s.Stat(o.CID)), fault.NotFound)
	wantTree(t, s.path(sha1Dir), nil)
	s = reopen(t, s)
	flip(s.path(tmpDir, fetchName(o.CID, "lab"), o.CID.String()), 2*mib)

	src = spyOn(origin, o)
	src.limit = 3
	wantKind(t, failure(s.Fetch(t.Context(), src, o.CID, unlimited(theirs))), fault.Unavailable)
	equal(t, "requests on another channel", src.total, 1+10)

	src = spyOn(origin, o)
	must(s.Fetch(t.Context(), src, o.CID, unlimited(mine)))
	equal(t, "requests", src.total, 4+1)
	wantFile(t, must(s.Path(t.Context(), placeOf(s, o))), data)
	equal(t, "collected", must(s.Collect(t.Context()))/mib, 2)
	check(s.Release(o.CID, mine))
	wantEmpty(t, s)
}

func TestFetchKeepsFinishedFilesOfATree(t *testing.T) {
	dag := blocks{}
	late := dag.raw([]byte("late"))
	root := dag.folder(
		dag.raw([]byte("small")).named("a"), dag.raw(random(1, 100_000)).named("b"),
		dag.file(dag.fileWith(random(2, 100_000)), dag.raw([]byte("end"))).named("c"), late.named("d"),
	)
	synctest.Test(t, func(t *testing.T) {
		s := newStore(t)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // passes once all else has come
		defer cancel()
		if _, err := s.Fetch(ctx, withholding{dag, late.id}, root.id, unlimited(mine)); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
		s, src := reopen(t, s), &spy{Source: dag}
		must(s.Fetch(t.Context(), src, root.id, unlimited(mine)))
		equal(t, "requests", src.total, 1)
		check(s.Check(t.Context(), root.id, nil))
	})
}

// withholding never answers for one block.
type withholding struct {
	Source
	id cid.Cid
}

func (w withholding) Ask(want Want) <-chan Answer {
	if want.CID == w.id {
		return nil
	}
	return w.Source.Ask(want)
}

func TestFetchesOfOneCIDTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dag, s := blocks{}, newStore(t)
		root := dag.file(dag.raw([]byte("a")), dag.raw([]byte("b")))
		src := &spy{Source: &distant{Source: dag}}
		var wg sync.WaitGroup
		for range 3 {
			wg.Go(func() { must(s.Fetch(t.Context(), src, root.id, unlimited(mine))) })
		}
		synctest.Wait()
		equal(t, "collected during a fetch", must(s.Collect(t.Context())), 0)
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := s.Fetch(ctx, src, root.id, unlimited(theirs)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a waiting fetch gives %v", err)
		}
		wg.Wait()
		equal(t, "requests", src.total, 3)
	})
}

func TestFetchReusesOnlyItsOwnChannel(t *testing.T) {
	origin, s, data := newStore(t), newStore(t), random(1, 5*mib)
	putBytes(t, s, data, mine)
	data[3*mib]++
	o := putBytes(t, origin, data, mine)
	for _, c := range []struct {
		hold     Hold
		requests int
	}{{theirs, 6}, {mine, 2}} {
		src := spyOn(origin, o)
		must(s.Fetch(t.Context(), src, o.CID, unlimited(c.hold)))
		equal(t, "requests on "+c.hold.Channel, src.total, c.requests)
	}

	flip(must(s.Path(t.Context(), placeOf(s, o))), 3*mib)
	r := must(s.Reader(o.CID, "lab"))
	leaves := must(must(r.Block(o.CID)).Links())
	wantKind(t, failure(r.Block(leaves[3].CID)), fault.Corrupt)
	must(r.Block(leaves[4].CID))
	src := spyOn(origin, o)
	must(s.Fetch(t.Context(), src, o.CID, unlimited(theirs)))
	equal(t, "requests to mend it", src.total, 1)
	must(r.Block(leaves[3].CID))
}

func TestFetchLimitsAndCheck(t *testing.T) {
	origin, s := newStore(t), newStore(t)
	for _, o := range []Object{putBytes(t, origin, random(1, 3*mib), mine), putPath(t, origin, writeTree(t, variedTree()), mine)} {
		for _, opts := range []FetchOptions{{MaxSize: o.Size - 1, MaxDAGSize: -1}, {MaxSize: -1, MaxDAGSize: o.DAGSize - 1}, {}} {
			src := spyOn(origin, o)
			opts.Hold = mine
			wantKind(t, failure(s.Fetch(t.Context(), src, o.CID, opts)), fault.Refused)
			if opts.MaxSize == 0 {
				equal(t, "requests", src.total, 1)
			}
		}
		opts := unlimited(mine)
		opts.Check = func(got Object) error {
			equal(t, "checked", got, o)
			wantTree(t, s.path(sha1Dir), nil)
			return fault.Corrupt.Errorf("false alias")
		}
		wantKind(t, failure(s.Fetch(t.Context(), spyOn(origin, o), o.CID, opts)), fault.Corrupt, "false alias")
		wantKind(t, failure(s.Fetch(t.Context(), blocks{}, o.CID, opts)), fault.NotFound)
		wantEmpty(t, s)
	}
}

func TestFetchRefusesHostileDAGs(t *testing.T) {
	dag, s := blocks{}, newStore(t)
	hostile := hostileDAGs(dag)
	hostile["symbolic link"] = dag.symlink("/etc")
	for name, root := range hostile {
		t.Run(name, func(t *testing.T) {
			wantKind(t, failure(s.Fetch(t.Context(), dag, root.id, unlimited(mine))), fault.Invalid)
			wantEmpty(t, s)
		})
	}
	petabyte := nested(30, dag.raw(make([]byte, mib)), func(r ref) ref { return dag.file(r, r) })
	wantKind(t, failure(s.Fetch(t.Context(), dag, petabyte.id, FetchOptions{Hold: mine, MaxSize: 1 << 40, MaxDAGSize: -1})), fault.Refused)
	wantEmpty(t, s)
}

// collector takes the nodes that Boxo's importers make.
type collector struct {
	ipld.DAGService
	blocks
}

func (c collector) Add(_ context.Context, n ipld.Node) error {
	c.blocks[n.Cid()] = n.RawData()
	return nil
}

func TestDAGsMadeElsewhere(t *testing.T) {
	data, dag := random(1, 5*mib+3), blocks{}
	imported := func(layout func(*helpers.DagBuilderHelper) (ipld.Node, error), size int64, width int, raw bool) cid.Cid {
		params := helpers.DagBuilderParams{Dagserv: collector{blocks: dag}, Maxlinks: width, RawLeaves: raw}
		return must(layout(must(params.New(chunker.NewSizeSplitter(bytes.NewReader(data), size))))).Cid()
	}
	identity := inline(cid.Raw, data[7:20])
	for name, root := range map[string]cid.Cid{
		"CIDv0":        imported(balanced.Layout, 256<<10, 174, false),
		"narrow":       imported(balanced.Layout, 50_000, 3, true),
		"trickle":      imported(trickle.Layout, 10_000, 8, false),
		"large leaves": imported(balanced.Layout, MaxBlockSize, 174, true),
		"odd parts": dag.fileWith(data[:7], identity, dag.raw(nil),
			dag.fileWith(data[20:mib], dag.raw(data[mib:3*mib])), dag.raw(data[3*mib:5*mib]), dag.fileWith(data[5*mib:])).id,
	} {
		t.Run(name, func(t *testing.T) {
			s, next := newStore(t), newStore(t)
			o := must(s.Fetch(t.Context(), dag, root, unlimited(mine)))
			equal(t, "names", [2]string{o.CID.String(), o.SHA1.String()}, [2]string{root.String(), sha1Of(data).String()})
			check(s.Check(t.Context(), root, nil))
			wantFile(t, must(s.Path(t.Context(), must(s.Locate(Name{CID: cid.NewCidV1(root.Type(), root.Hash())}, "lab")))), data)
			travelsByCAR(t, s, o)
			r := must(s.Reader(root, "lab"))
			for id, want := range dag {
				if b, err := r.Block(id); err == nil && !bytes.Equal(b.Bytes(), want) {
					t.Fatalf("block %s differs", id)
				}
			}
			equal(t, "passed on", must(next.Fetch(t.Context(), r, root, unlimited(mine))), o)
			for _, span := range [][2]int64{{0, 0}, {3, 25}, {mib - 1, 3*mib + 1}, {5 * mib, 5*mib + 3}} {
				var got bytes.Buffer
				check(Read(t.Context(), dag, root, span[0], span[1], &got))
				equal(t, "range", sha1Of(got.Bytes()), sha1Of(data[span[0]:span[1]]))
			}
			inTree := dag.folder(ref{id: root, name: "f"}, dag.fileWith([]byte("tiny")).named("t"))
			folder := must(next.Fetch(t.Context(), dag, inTree.id, unlimited(mine)))
			wantTree(t, must(next.Path(t.Context(), placeOf(next, folder))), tree{"f": string(data), "t": "tiny"})
		})
	}
}

func TestReadingFromASource(t *testing.T) {
	s, entries := newStore(t), variedTree()
	o := putPath(t, s, writeTree(t, entries), mine)
	src, data := spyOn(s, o), entries["a/large"]
	file := must(Resolve(t.Context(), src, o.CID, []string{"a", "large"}))
	equal(t, "file", must(Inspect(t.Context(), src, file)), Info{Size: 2*mib + 5})
	equal(t, "folder", must(Inspect(t.Context(), src, o.CID)), Info{Dir: true})
	link := must(Resolve(t.Context(), src, o.CID, []string{"loop"}))
	equal(t, "link", must(Inspect(t.Context(), src, link)), Info{Symlink: true})
	var names []string
	for _, e := range must(Entries(t.Context(), src, must(Resolve(t.Context(), src, o.CID, []string{"a"})))) {
		names = append(names, e.Name)
	}
	equal(t, "entries", slices.Equal(names, []string{"b", "large", "medium", "up"}), true)

	for _, c := range []struct {
		start, end int64
		want       string
		requests   int
	}{
		{0, -1, data, 4}, {mib, 2 * mib, data[mib : 2*mib], 2}, {mib - 1, mib + 1, data[mib-1 : mib+1], 3},
		{2 * mib, 9 * mib, data[2*mib:], 2}, {2*mib + 5, -1, "", 1}, {7, 7, "", 1},
	} {
		var got bytes.Buffer
		src.total = 0
		check(Read(t.Context(), src, file, c.start, c.end, &got))
		equal(t, "bytes", got.String() == c.want, true)
		equal(t, "requests", src.total, c.requests)
	}
	for _, span := range [][2]int64{{-1, 5}, {2*mib + 6, -1}, {9, 3}} {
		wantKind(t, Read(t.Context(), src, file, span[0], span[1], nil), fault.Invalid)
	}
	wantKind(t, Read(t.Context(), src, o.CID, 0, -1, nil), fault.Invalid, "folder")
	wantKind(t, Read(t.Context(), src, link, 0, -1, nil), fault.Invalid, "symbolic link")
	wantKind(t, failure(Entries(t.Context(), src, file)), fault.Invalid)
}
