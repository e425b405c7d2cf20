package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/ipfs"
)

var kuboBinary = flag.String("ipfs", "", "the `PATH` of Kubo, for the tests that need it")

type kubo struct {
	*ipfs.Node
	t *testing.T
}

func newKubo(t *testing.T) kubo {
	t.Helper()
	if *kuboBinary == "" {
		t.Skip("it needs Kubo: give -ipfs PATH")
	}
	k := kubo{&ipfs.Node{Binary: *kuboBinary, Repo: filepath.Join(t.TempDir(), "repo")}, t}
	t.Cleanup(func() { k.Kill() })
	ok(t, k.Start(t.Context()))
	return k
}

func (k kubo) must(args ...string) string {
	k.t.Helper()
	out, err := k.Run(k.t.Context(), args...)
	ok(k.t, err)
	return out
}

func (k kubo) getsBack(id, original string) {
	k.t.Helper()
	out := filepath.Join(k.t.TempDir(), "out")
	k.must("--timeout=1m", "pin", "add", id)
	k.must("get", "--progress=false", "-o", out, id)
	ok(k.t, data.Same(original, out))
}

// getsNothing can only wait: Kubo asks for as long as it is let.
func (k kubo) getsNothing(id string) {
	k.t.Helper()
	if _, err := k.Run(k.t.Context(), "--timeout=1500ms", "block", "stat", id); err == nil || !strings.Contains(err.Error(), "deadline") {
		k.t.Fatalf("asked for %s: %v", id, err)
	}
}

// wideTree has more files than a peer is asked for at once, and some that are empty or alike.
func wideTree(t *testing.T, seed int64) string {
	dir := t.TempDir()
	ok(t, os.Mkdir(filepath.Join(dir, "sub"), 0o755))
	ok(t, data.Write(filepath.Join(dir, "large"), seed, 3*mib))
	ok(t, data.Write(filepath.Join(dir, "sub", "large"), seed, 3*mib))
	for i := range int64(400) {
		ok(t, data.Write(filepath.Join(dir, "sub", fmt.Sprint(i)), seed, i*i%5000))
	}
	return dir
}

func TestKuboReads(t *testing.T) {
	k := newKubo(t)
	p, m := newChannel(t, 1, 1)
	owner, member := p[0], m[0]
	put := func(path string, flags ...string) string {
		return result[client.File](t, owner, append([]string{"put", path}, flags...)...).CID
	}
	file, tree, later := newFile(t, 1, 9*mib+1), wideTree(t, 2), newFile(t, 3, 2*mib)
	fileID, treeID, laterID := put(file), put(tree), put(later)
	k.must(append([]string{"swarm", "connect"}, strings.Fields(must(t, member, "ipfs", "addrs", fileID))...)...)
	k.getsNothing(fileID)

	must(t, owner, "channel", "set", "public-reads", "true")
	k.getsBack(fileID, file)
	k.getsBack(treeID, tree)
	k.getsNothing(put(newFile(t, 4, 100), "--local"))
	must(t, owner, "channel", "set", "public-reads", "false")
	k.getsNothing(laterID)

	must(t, member, "ipfs", "register", k.ID)
	if listed := result[[]client.IPFSPeer](t, owner, "ipfs", "ls"); len(listed) != 1 || listed[0].Peer != k.ID || !listed[0].Reader || listed[0].Source {
		t.Fatalf("listed %+v", listed)
	}
	k.getsBack(laterID, later)
	must(t, owner, "ipfs", "unregister", k.ID)
	k.getsNothing(put(newFile(t, 5, 100)))
}

func TestKuboIsASource(t *testing.T) {
	k := newKubo(t)
	p, m := newChannel(t, 3, 1)
	member := m[0]
	file, tree := newFile(t, 1, 9*mib+1), wideTree(t, 2)
	fileID := k.must("add", "-Q", file)
	fails(t, member, 2, "no registered address", "ipfs", "put", fileID, "--from", k.ID)
	fails(t, member, 5, fmt.Sprint("surety bond post ", 3*(9*mib+1)), "ipfs", "put", fileID, "--from", k.Addr)
	must(t, member, "bond", "post", "100000000")

	// What the ledger would refuse is told before anything is read: a node has no such file.
	fails(t, member, 5, "is or was a node", "ipfs", "put", fileID, "--from", strings.Fields(must(t, member, "ipfs", "addrs"))[0])
	args := []string{"ipfs", "register", k.ID}
	for i := range bond.MaxAddrs + 1 {
		args = append(args, fmt.Sprintf("/ip4/127.0.0.1/udp/%d", i+1)) // no transport dials these
	}
	must(t, member, args...)
	if o := member.Run(t.Context(), nil, "ipfs", "put", fileID, "--from", k.Addr); o.Code != 0 || !strings.Contains(o.Stderr, "HashOnRead true`, and restart") {
		t.Fatalf("with one address more than the limit: exit %d: %s", o.Code, o.Stderr)
	}
	if listed := must(t, member, "ipfs", "ls"); !strings.Contains(listed, "reader,source") {
		t.Fatalf("listed %s", listed)
	}
	must(t, member, "ipfs", "unregister", k.ID)

	for _, c := range []struct{ id, from, original string }{
		{fileID, k.Addr, file},
		{k.must("add", "-Qr", tree), k.ID, tree},
		{k.must("add", "-Qr", "--cid-version=0", "--raw-leaves=false", "--chunker=size-262144", tree), k.ID, tree},
	} {
		f := result[client.File](t, member, "ipfs", "put", c.id, "--from", c.from)
		if f.CID != c.id || len(f.Holders) < 2 || result[client.File](t, member, "stat", c.id).Local {
			t.Fatalf("put %s: %+v", c.id, f)
		}
		getsBack(t, member, f.URI, c.original)
	}
	if listed := result[[]client.IPFSPeer](t, member, "ipfs", "ls"); len(listed) != 1 || listed[0].Reader || !listed[0].Source {
		t.Fatalf("listed %+v", listed)
	}
	node := filepath.Join(t.TempDir(), "node.json")
	ok(t, os.WriteFile(node, fmt.Appendf(nil, `{"file": {"/": %q}}`, fileID), 0o600))
	graph := result[client.File](t, member, "ipfs", "put", k.must("dag", "put", node), "--from", k.ID)
	getsBack(t, p[1], graph.CID+"/file", file)

	// A provider is among its own bag's holders.
	own := newFile(t, 3, 2*mib)
	second := newKubo(t)
	getsBack(t, member, result[client.File](t, p[0], "ipfs", "put", second.must("add", "-Q", own), "--from", second.Addr).URI, own)

	partial := k.must("add", "-Q", "--pin=false", newFile(t, 4, 3*mib))
	leaf := strings.Fields(k.must("refs", partial))[1]
	k.must("block", "rm", leaf)
	fails(t, member, 4, leaf, "ipfs", "put", partial, "--from", k.ID)
	k.Kill()
	fails(t, member, 4, "cannot be reached", "ipfs", "put", partial, "--from", k.ID)
	for _, n := range p {
		if strings.Contains(n.Log(), "bad bytes") {
			t.Error("an honest Kubo was taken for a liar")
		}
	}
}
