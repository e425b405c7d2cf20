package cas

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/ipfs/go-cid"
	"github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"

	"github.com/surety-store/surety/internal/fault"
)

func putCAR(t testing.TB, s *Store, file []byte) (Object, error) {
	return s.PutCARStream(t.Context(), bytes.NewReader(file), cid.Undef, PutOptions{Hold: mine})
}

func carOf(t testing.TB, s *Store, p Place, version CARVersion) []byte {
	var file bytes.Buffer
	check(s.WriteCAR(t.Context(), p, version, &file))
	return file.Bytes()
}

// blocksIn reads a CAR file with go-car, through its index if it has one.
func blocksIn(t testing.TB, file []byte) blocks {
	t.Helper()
	found, sections := blocks{}, must(car.NewBlockReader(bytes.NewReader(file)))
	indexed := must(storage.OpenReadable(bytes.NewReader(file)))
	for {
		b, err := sections.Next()
		if errors.Is(err, io.EOF) {
			return found
		}
		check(err)
		if _, repeated := found[b.Cid()]; repeated {
			t.Fatalf("block %s occurs twice", b.Cid())
		}
		found[b.Cid()] = must(indexed.Get(t.Context(), b.Cid().KeyString()))
		equal(t, "found by the index", bytes.Equal(found[b.Cid()], b.RawData()), true)
	}
}

// travelsByCAR checks that an object is the same after an export and an import.
func travelsByCAR(t *testing.T, s *Store, o Object) {
	t.Helper()
	for _, version := range []CARVersion{1, 2} {
		next, path := newStore(t), filepath.Join(t.TempDir(), "out.car")
		check(s.ExportCAR(t.Context(), placeOf(s, o), version, path, ExportOptions{}))
		file := must(os.ReadFile(path))
		equal(t, "version", must(car.ReadVersion(bytes.NewReader(file))), uint64(version))
		blocksIn(t, file)
		equal(t, "imported", must(next.PutCAR(t.Context(), path, cid.Undef, PutOptions{Hold: mine})), o)
		check(next.Check(t.Context(), o.CID, nil))
	}
}

func TestOwnObjectsTravelByCAR(t *testing.T) {
	s, entries := newStore(t), numberedFiles(5000) // enough for a sharded folder
	maps.Copy(entries, variedTree())
	folder := putPath(t, s, writeTree(t, entries), mine)
	for _, o := range []Object{folder, putBytes(t, s, nil, mine), putPath(t, s, writeFile(t, random(1, 3*mib)), shared)} {
		travelsByCAR(t, s, o)
	}
	next := newStore(t)
	part := must(putCAR(t, next, carOf(t, s, placeOf(s, folder, "a", "large"), 1)))
	equal(t, "a file of the tree", part.SHA1, sha1Of([]byte(entries["a/large"])))
	wantKind(t, s.WriteCAR(t.Context(), placeOf(s, folder), 3, io.Discard), fault.Invalid)
}

func TestCARsOfEveryForm(t *testing.T) {
	dag := blocks{}
	tiny := inline(cid.Raw, []byte("tiny"))
	// The folder overstates the size of what lies under it.
	root := dag.folder(dag.file(dag.raw([]byte("ab")), tiny).named("f").sized(1<<40), tiny.named("t"))
	needed := maps.Clone(dag)
	dag.raw([]byte("unneeded"))
	dag.raw(make([]byte, MaxBlockSize+1))
	v1 := dag.car(root)
	header := len(blocks{}.car(root))

	var bare bytes.Buffer
	bare.Write(car.Pragma)
	must(car.Header{DataOffset: 100, DataSize: uint64(len(v1))}.WriteTo(&bare))
	bare.Write(append(make([]byte, 100-bare.Len()), v1...))
	dag[tiny.id] = []byte("tiny")
	for name, file := range map[string][]byte{
		"version 1":            v1,
		"indexed":              asVersion2(v1),
		"padded, and no index": bare.Bytes(),
		"zeros at the end":     slices.Concat(v1, make([]byte, 100)),
		"each block twice":     slices.Concat(v1, v1[header:]),
		"root twice":           dag.car(root, root),
		"with inline blocks":   dag.car(root),
	} {
		t.Run(name, func(t *testing.T) {
			s := newStore(t)
			o := must(s.PutCARStream(t.Context(), iotest.HalfReader(bytes.NewReader(file)), cid.Undef, PutOptions{Hold: mine}))
			wantTree(t, exported(t, s, placeOf(s, o)), tree{"f": "abtiny", "t": "tiny"})
			equal(t, "exported blocks", maps.EqualFunc(blocksIn(t, carOf(t, s, placeOf(s, o), 2)), needed, bytes.Equal), true)
			exact := FetchOptions{Hold: mine, MaxSize: o.Size, MaxDAGSize: o.DAGSize}
			equal(t, "passed on", must(newStore(t).Fetch(t.Context(), spyOn(s, o), o.CID, exact)), o)
			check(s.Release(o.CID, mine))
			wantEmpty(t, s)
		})
	}

	s := newStore(t)
	o := must(putCAR(t, s, blocks{}.car(tiny)))
	equal(t, "an inline root", o.SHA1, sha1Of([]byte("tiny")))
	travelsByCAR(t, s, o)
}

func TestChoosingARoot(t *testing.T) {
	dag, s := blocks{}, newStore(t)
	a, b := dag.raw([]byte("a")), dag.raw([]byte("b"))
	wantKind(t, failure(putCAR(t, s, dag.car())), fault.Invalid, "no root", "--root")
	wantKind(t, failure(putCAR(t, s, dag.car(a, b))), fault.Invalid, a.id.String(), b.id.String(), "--root")
	wantEmpty(t, s)
	for _, file := range [][]byte{dag.car(), dag.car(a, b)} {
		equal(t, "chosen", must(s.PutCAR(t.Context(), writeFile(t, file), b.id, PutOptions{Hold: mine})).CID, b.id)
	}
}

func TestFlawedCARsAreRefused(t *testing.T) {
	dag, s := blocks{}, newStore(t)
	leaf := dag.raw([]byte("a leaf of the file"))
	root := dag.document(cid.DagCBOR, dag.file(leaf, dag.raw([]byte("another"))).named("file"))
	whole, header := dag.car(root), len(blocks{}.car(root))

	for _, file := range [][]byte{whole, asVersion2(whole)} {
		start := bytes.Index(file, whole)
		for end := range start + len(whole) {
			_, err := putCAR(t, s, file[:end])
			if end < start+header {
				wantKind(t, err, fault.Invalid, "not a CAR file")
				continue
			}
			wantKind(t, err, fault.Corrupt)
			named := slices.ContainsFunc(slices.Collect(maps.Keys(dag)), func(id cid.Cid) bool {
				return bytes.Contains([]byte(err.Error()), []byte("block "+id.String())) && !bytes.Contains(file[:end], append(id.Bytes(), dag[id]...))
			})
			equal(t, "a lost block is named in "+err.Error(), named, true)
		}
	}
	wrong := bytes.Replace(whole, dag[leaf.id], []byte("A leaf of the file"), 1)
	wantKind(t, failure(putCAR(t, s, wrong)), fault.Corrupt, leaf.id.String(), "does not match")
	wantKind(t, failure(putCAR(t, s, slices.Concat(whole, wrong[header:]))), fault.Corrupt, leaf.id.String())
	wantKind(t, failure(putCAR(t, s, append(bytes.Clone(whole), 40, 1))), fault.Corrupt, "cut short")
	wantKind(t, failure(putCAR(t, s, binary.AppendUvarint(bytes.Clone(whole), 40))), fault.Corrupt, "cut short")
	wantKind(t, failure(putCAR(t, s, random(1, 1000))), fault.Invalid, "not a CAR file")

	lost := errors.New("the connection is lost")
	_, err := s.PutCARStream(t.Context(), io.MultiReader(bytes.NewReader(whole), iotest.ErrReader(lost)), cid.Undef, PutOptions{Hold: mine})
	equal(t, "a stream that breaks", errors.Is(err, lost), true)

	odd := blocks{}
	for words, root := range map[string]ref{
		"over the limit":     odd.folder(odd.raw(make([]byte, MaxBlockSize+1)).named("large")),
		"cannot be followed": odd.folder(odd.add(cid.GitRaw, []byte("blob 0\x00")).named("git")),
		"not valid DAG-CBOR": odd.add(cid.DagCBOR, []byte{0x82, 1}),
		"were declared":      odd.file(odd.raw(random(2, mib)), odd.raw([]byte("x")).sized(2)),
	} {
		wantKind(t, failure(putCAR(t, s, odd.car(root))), fault.Invalid, words)
	}
	wantEmpty(t, s)

	must(putCAR(t, s, whole))
	delete(dag, leaf.id)
	wantKind(t, failure(putCAR(t, s, dag.car(root))), fault.Corrupt, "lacks block "+leaf.id.String())
}

func TestCARThatDoesNotFitLeavesNothing(t *testing.T) {
	dag, s := blocks{}, openWith(t, t.TempDir(), Options{Quota: 2 * mib})
	file := dag.car(dag.document(cid.DagJSON, dag.raw(random(1, mib)).named("a"), dag.raw(random(2, mib)).named("b")))
	equal(t, "from a stream", errors.Is(failure(putCAR(t, s, file)), ErrFull), true)
	equal(t, "from a file", errors.Is(failure(s.PutCAR(t.Context(), writeFile(t, file), cid.Undef, PutOptions{Hold: mine})), ErrFull), true)
	wantEmpty(t, s)
}
