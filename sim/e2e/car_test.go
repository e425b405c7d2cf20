package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// carOf returns a CAR file whose root is the first block.
func carOf(t *testing.T, dag ...blocks.Block) []byte {
	t.Helper()
	var file bytes.Buffer
	w, err := storage.NewWritable(&file, []cid.Cid{dag[0].Cid()}, car.WriteAsCarV1(true))
	ok(t, err)
	for _, b := range dag {
		ok(t, w.Put(t.Context(), b.Cid().KeyString(), b.RawData()))
	}
	return file.Bytes()
}

func TestCARFiles(t *testing.T) {
	const text = "the bytes of a file"
	file := merkledag.NodeWithData(unixfs.FilePBData([]byte(text), uint64(len(text))))
	folder := unixfs.EmptyDirNode()
	ok(t, folder.AddNodeLink("notes.txt", file))
	document := []byte(`{"files":{"/":"` + folder.Cid().String() + `"}}`)
	id, err := cid.V1Builder{Codec: cid.DagJSON, MhType: multihash.SHA2_256}.Sum(document)
	ok(t, err)
	top, err := blocks.NewBlockWithCid(document, id)
	ok(t, err)
	dir, root, whole := t.TempDir(), id.String(), carOf(t, top, folder, file)
	write := func(name string, content []byte) string {
		ok(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
		return filepath.Join(dir, name)
	}

	providers, members := newChannel(t, 2, 1)
	first, second, reader := providers[0], providers[1], members[0]
	lost := "block " + file.Cid().String()
	fails(t, first, 6, lost, "put", "--car", write("cut.car", whole[:len(whole)-1]))
	fails(t, first, 6, lost, "put", "--car", write("missing.car", carOf(t, top, folder)))
	fails(t, first, 6, lost, "put", "--car", write("wrong.car", bytes.Replace(whole, []byte("bytes"), []byte("BYTES"), 1)))
	fails(t, first, 2, "not a CAR file", "put", "--car", write("text.car", []byte(text)))
	if left := must(t, first, "ls"); left != "" {
		t.Fatalf("the refusals left %s", left)
	}
	if f := result[client.File](t, first, "put", "--car", write("whole.car", whole)); f.CID != root || len(f.Holders) != 2 {
		t.Fatalf("put gave %+v", f)
	}
	awaitHolders(t, reader, root, 2)
	first.Kill()

	must(t, second, "verify")
	for uri, want := range map[string]string{root: string(document), root + "/files/notes.txt": text} {
		if got := must(t, reader, "cat", uri); got != want {
			t.Errorf("cat %s gave %q", uri, got)
		}
	}
	getsBack(t, reader, root+"/files/notes.txt", write("notes.txt", []byte(text)))
	if got := must(t, reader, "get", "--car", root+"/files"); got != string(carOf(t, folder, file)) {
		t.Errorf("the folder's CAR file is %q", got)
	}
	if got := must(t, reader, "get", "--car", root); got != string(whole) {
		t.Errorf("the CAR file is %q", got)
	}
	indexed := filepath.Join(dir, "indexed.car")
	fails(t, reader, 2, "--car", "get", root, "-o", indexed)
	must(t, reader, "get", "--car", "--car-version", "2", root, "-o", indexed)

	piped, err := os.Open(indexed)
	ok(t, err)
	defer piped.Close()
	if o := newHome(t).Run(t.Context(), piped, "put", "--car", "--local", "-"); strings.TrimSpace(o.Stdout) != "ipfs://"+root {
		t.Errorf("with no node running: %+v", o)
	}
}

func TestSHA1OfTwoCIDsChangesNeither(t *testing.T) {
	const text = "the same bytes in two layouts"
	wrapped := merkledag.NodeWithData(unixfs.FilePBData([]byte(text), uint64(len(text))))
	plain, packed := filepath.Join(t.TempDir(), "f"), filepath.Join(t.TempDir(), "f.car")
	ok(t, os.WriteFile(plain, []byte(text), 0o600))
	ok(t, os.WriteFile(packed, carOf(t, wrapped), 0o600))
	second := wrapped.Cid().String()
	putBoth := func(n *proc.Node, flags ...string) client.File {
		first := result[client.File](t, n, append([]string{"put", plain}, flags...)...)
		o := n.Run(t.Context(), nil, append([]string{"put", "--car", packed}, flags...)...)
		if strings.TrimSpace(o.Stdout) != first.URI || !strings.Contains(o.Stderr, first.CID) || !strings.Contains(o.Stderr, "ipfs://"+second) {
			t.Errorf("put --car gave %+v", o)
		}
		return first
	}
	refuses := func(n *proc.Node, first client.File, args ...string) {
		t.Helper()
		for _, id := range []string{first.CID, second} {
			fails(t, n, 2, id, append(args, first.URI)...)
		}
	}

	alone := newHome(t)
	first := putBoth(alone, "--local")
	refuses(alone, first, "rm")
	must(t, alone, "rm", second)
	if gone := result[client.Removal](t, alone, "rm", first.URI); gone.CID != first.CID {
		t.Errorf("rm gave %+v", gone)
	}

	_, members := newChannel(t, 1, 1)
	n := members[0]
	putBoth(n)
	must(t, n, "bag", "create", "other")
	must(t, n, "bag", "move", "--to", "other", second)
	must(t, n, "rm", "--local", second) // now only the ledger has it
	refuses(n, first, "rm")
	refuses(n, first, "rm", "--bag", "other")
	refuses(n, first, "bag", "move", "--to", "other")
}
