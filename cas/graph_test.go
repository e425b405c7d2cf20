package cas

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

func asGraph(h Hold) FetchOptions {
	o := unlimited(h)
	o.Graph = true
	return o
}

func TestGraphs(t *testing.T) {
	const plainCBOR, plainJSON = 0x51, 0x0200
	for name, build := range map[string]func(blocks) ref{
		"DAG-CBOR": func(b blocks) ref {
			return b.document(cid.DagCBOR, b.folder(b.raw(random(1, mib)).named("f")).named("dir"), b.raw(nil).named("empty"))
		},
		"DAG-JSON":   func(b blocks) ref { return b.document(cid.DagJSON, b.document(cid.DagCBOR).named("doc")) },
		"plain CBOR": func(b blocks) ref { return b.add(plainCBOR, []byte{0xa0}) },
		"plain JSON": func(b blocks) ref { return b.add(plainJSON, []byte(`{"/": "no link"}`)) },
		"empty":      func(b blocks) ref { return b.add(cid.DagProtobuf, nil) },
		"inline": func(b blocks) ref {
			other := blocks{}
			return inline(cid.DagCBOR, other[other.document(cid.DagCBOR, b.raw([]byte("x")).named("x")).id])
		},
		"symbolic link":    func(b blocks) ref { return b.symlink("/etc") },
		"not UnixFS":       func(b blocks) ref { return b.node([]byte("data"), b.raw([]byte("x")).named("x")) },
		"document in tree": func(b blocks) ref { return b.folder(b.folder(b.document(cid.DagCBOR).named("b")).named("a")) },
		"unsafe name":      func(b blocks) ref { return b.folder(b.folder(b.raw([]byte("x")).named("../../escaped")).named("a")) },
		"long, with repeats": func(b blocks) ref {
			return nested(2000, b.raw([]byte("x")), func(r ref) ref { return b.document(cid.DagCBOR, r.named("a"), r.named("b")) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			dag, s, next := blocks{}, newStore(t), newStore(t)
			root := build(dag)
			o := must(putCAR(t, s, dag.car(root)))
			var size int64
			r := must(s.Reader(root.id, "lab"))
			for id, want := range dag {
				size += int64(len(want))
				equal(t, "block", bytes.Equal(must(r.Block(id)).Bytes(), want), true)
			}
			if b, ok := Inline(root.id); ok {
				size += int64(len(b.Bytes()))
			}
			equal(t, "object", o, Object{CID: root.id, Dir: true, Graph: true, Size: size, DAGSize: size})
			equal(t, "exported blocks", maps.EqualFunc(blocksIn(t, carOf(t, s, placeOf(s, o), 1)), dag, bytes.Equal), true)
			travelsByCAR(t, s, o)

			wantKind(t, failure(next.Fetch(t.Context(), r, o.CID, unlimited(mine))), fault.Invalid)
			if size > 0 {
				wantKind(t, failure(next.Fetch(t.Context(), r, o.CID, FetchOptions{Hold: mine, Graph: true, MaxSize: size, MaxDAGSize: size - 1})), fault.Refused)
			}
			wantEmpty(t, next)
			src := spyOn(s, o)
			equal(t, "passed on", must(next.Fetch(t.Context(), src, o.CID, FetchOptions{Hold: mine, Graph: true, MaxSize: size, MaxDAGSize: size})), o)
			equal(t, "requests", src.total, len(dag))

			out := t.TempDir()
			wantKind(t, s.Export(t.Context(), placeOf(s, o), filepath.Join(out, "out"), ExportOptions{}), fault.Invalid, "--car")
			wantKind(t, failure(s.Path(t.Context(), placeOf(s, o))), fault.Invalid, "--car")
			wantTree(t, out, nil)
			check(s.Release(o.CID, mine))
			wantEmpty(t, s)
		})
	}
}

func TestTreeIsNoGraph(t *testing.T) {
	dag, s := blocks{}, newStore(t)
	root := dag.folder(dag.symlink("a").named("link"), dag.raw([]byte("x")).named("a"))
	wantKind(t, failure(s.Fetch(t.Context(), dag, root.id, asGraph(mine))), fault.Invalid, "said to be a graph")
	wantEmpty(t, s)
}

func TestPartsOfAGraph(t *testing.T) {
	dag, s, data := blocks{}, newStore(t), random(1, mib)
	leaf := dag.raw(data)
	inner := dag.document(cid.DagJSON, dag.folder(dag.file(leaf, leaf, leaf).named("file")).named("good"),
		dag.folder(dag.folder(leaf.named("../../escaped")).named("in")).named("bad"))
	o := must(putCAR(t, s, dag.car(dag.document(cid.DagCBOR, inner.named("inner")))))
	want := bytes.Repeat(data, 3)
	equal(t, "size", o.Size, 3*mib)

	file := placeOf(s, o, "inner", "good", "file")
	equal(t, "by indexes", placeOf(s, o, "all", "0", "all", "0", "file"), file)
	wantFile(t, exported(t, s, file), want)
	wantFile(t, must(s.Path(t.Context(), file)), want)
	wantTree(t, exported(t, s, placeOf(s, o, "inner", "good")), tree{"file": string(want)})
	equal(t, "a document", must(Inspect(t.Context(), dag, inner.id)), Info{Dir: true, Foreign: true})
	for _, path := range [][]string{{"outer"}, {"all"}, {"all", "1"}, {"inner", "good", "file", "x"}} {
		wantKind(t, failure(s.Locate(Name{CID: o.CID, Path: path}, "lab")), fault.NotFound)
	}

	out := t.TempDir()
	for _, p := range []Place{placeOf(s, o, "inner"), placeOf(s, o, "inner", "bad")} {
		wantKind(t, s.Export(t.Context(), p, filepath.Join(out, "out"), ExportOptions{}), fault.Invalid, "--car")
		wantKind(t, failure(s.Path(t.Context(), p)), fault.Invalid, "--car")
	}
	wantTree(t, out, nil)
	check(s.Check(t.Context(), o.CID, nil))
	check(s.Release(o.CID, mine))
	wantEmpty(t, s)
}

func TestGraphResumesAndIsMended(t *testing.T) {
	dag, s := blocks{}, newStore(t)
	var leaves []ref
	for i := range 100 {
		leaves = append(leaves, dag.raw(random(byte(i), 10_000)).named(fmt.Sprint(i)))
	}
	root := dag.document(cid.DagCBOR, leaves...)
	wantKind(t, failure(s.Fetch(t.Context(), &spy{Source: dag, limit: 41}, root.id, asGraph(mine))), fault.Unavailable)
	s, src := reopen(t, s), &spy{Source: dag}
	o := must(s.Fetch(t.Context(), src, root.id, asGraph(mine)))
	equal(t, "requests to resume", src.total, 60)

	pack := must(filepath.Glob(s.path(packsDir, "*")))[0]
	flip(pack, int64(bytes.Index(must(os.ReadFile(pack)), dag[leaves[7].id])))
	wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Corrupt)
	equal(t, "marked", must(s.Stat(o.CID)).Damaged, true)
	wantKind(t, s.WriteCAR(t.Context(), placeOf(s, o), 1, io.Discard), fault.Corrupt)
	src = &spy{Source: dag}
	must(s.Fetch(t.Context(), src, root.id, asGraph(mine)))
	equal(t, "requests to mend it", src.total, 1)
	check(s.Check(t.Context(), o.CID, nil))
}

func TestGraphTakesARoundTripForEachLevel(t *testing.T) {
	dag := blocks{}
	var groups []ref
	for i := range 10 {
		var docs []ref
		for j := range 20 {
			docs = append(docs, dag.add(cid.DagJSON, fmt.Appendf(nil, "[%d,%d]", i, j)).named(fmt.Sprint(j)))
		}
		groups = append(groups, dag.document(cid.DagCBOR, docs...).named(fmt.Sprint(i)))
	}
	root := dag.document(cid.DagCBOR, groups...)
	synctest.Test(t, func(t *testing.T) {
		s, start := newStore(t), time.Now()
		must(s.Fetch(t.Context(), &distant{Source: dag}, root.id, asGraph(mine)))
		equal(t, "time", time.Since(start), 3*time.Second)
	})
}

func TestRepeatsInAGraphAreCountedBeforeItIsUnpacked(t *testing.T) {
	dag, s := blocks{}, openWith(t, t.TempDir(), Options{Quota: 64 * mib})
	twice := func(r ref) ref { return dag.folder(r.named("a"), r.named("b")) }
	doubled := func(times int) ref {
		return nested(times, dag.raw(random(1, mib)), func(r ref) ref { return dag.file(r, r) })
	}
	o := must(putCAR(t, s, dag.car(dag.document(cid.DagCBOR,
		nested(40, dag.folder(), twice).named("entries"),
		nested(maxTreeDepth, dag.folder(), func(r ref) ref { return dag.folder(r.named("d")) }).named("depth"),
		nested(10, doubled(30), twice).named("bytes"),
		nested(10, doubled(20), twice).named("disk"),
		doubled(30).named("file"),
		nested(7, doubled(0), twice).named("quota"),
		nested(2, dag.raw([]byte("x")), twice).named("modest"),
	))))
	// Without the count, unpacking would go on until the disk is full.
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	out, used := t.TempDir(), s.Used()
	kinds := map[string]fault.Kind{"entries": fault.Invalid, "depth": fault.Invalid, "bytes": fault.Invalid}
	if runtime.GOOS == "linux" { // elsewhere, free space is not known in advance
		kinds["disk"], kinds["file"] = fault.Refused, fault.Refused
	}
	for name, kind := range kinds {
		p := placeOf(s, o, name)
		err := s.Export(ctx, p, filepath.Join(out, "out"), ExportOptions{Progress: func(int64, int64) { cancel() }})
		wantKind(t, err, kind, "--car")
		wantKind(t, failure(s.Path(ctx, p)), kind)
		check(s.WriteCAR(ctx, p, 2, io.Discard))
	}
	wantKind(t, failure(s.Path(ctx, placeOf(s, o, "quota"))), fault.Refused, "needs at least 128 MiB")
	wantKind(t, failure(s.Path(ctx, placeOf(s, o, "file"))), fault.Refused, "needs at least 1.0 PiB")
	wantTree(t, out, nil)
	equal(t, "bytes in use", s.Used(), used)
	check(s.Check(ctx, o.CID, nil))

	want := tree{"a/a": "x", "a/b": "x", "b/a": "x", "b/b": "x"}
	wantTree(t, exported(t, s, placeOf(s, o, "modest")), want)
	wantTree(t, must(s.Path(ctx, placeOf(s, o, "modest"))), want)
}

func TestGraphMustHaveItsPart(t *testing.T) {
	dag, s := blocks{}, newStore(t)
	part, stranger := dag.folder(), dag.raw([]byte("x"))
	root := dag.document(cid.DagCBOR, part.named("part"))
	fetch := func(part ref, reason Reason) error {
		o := asGraph(Hold{Channel: "lab", Reason: reason})
		o.Part = part.id
		return failure(s.Fetch(t.Context(), dag, root.id, o))
	}
	equal(t, "refused", errors.Is(fetch(stranger, Own), ErrMisdescribed), true)
	wantEmpty(t, s)
	check(fetch(part, Cached))
	equal(t, "refused when it is here", errors.Is(fetch(stranger, Own), ErrMisdescribed), true)
	equal(t, "holds", len(must(s.Stat(root.id)).Holds), 1)
}
