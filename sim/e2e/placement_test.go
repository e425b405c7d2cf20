package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// notes writes so many small files, whose bytes no other topic has.
func notes(t *testing.T, topic string, n int) (paths []string) {
	t.Helper()
	dir := t.TempDir()
	for i := range n {
		paths = append(paths, filepath.Join(dir, fmt.Sprintf("%s-%03d.txt", topic, i)))
		ok(t, os.WriteFile(paths[i], fmt.Appendf(nil, "%s %03d\n", topic, i), 0o600))
	}
	return paths
}

func putInBag(t *testing.T, n *proc.Node, bag string, paths []string) (uris []string) {
	t.Helper()
	for _, f := range result[[]client.File](t, n, append([]string{"put", "--bag", bag}, paths...)...) {
		uris = append(uris, f.URI)
	}
	return uris
}

// listed gives a command a list on stdin, saved as Windows would.
func listed[R any](t *testing.T, n *proc.Node, uris []string, args ...string) (r R) {
	t.Helper()
	o := n.Run(t.Context(), strings.NewReader("\ufeff"+strings.Join(uris, "\r\n")+"\r\n"), append(args, "--json", "-")...)
	if o.Code != 0 {
		t.Fatalf("surety %q: exit %d: %s", args, o.Code, o.Stderr)
	}
	ok(t, json.Unmarshal([]byte(o.Stdout), &r))
	return r
}

// shows checks that a command succeeds, and that what it prints has the words.
func shows(t *testing.T, n *proc.Node, words string, args ...string) {
	t.Helper()
	if o := n.Run(t.Context(), nil, args...); o.Code != 0 || !strings.Contains(o.Stdout+o.Stderr, words) {
		t.Errorf("surety %q: want %q, got %+v", args, words, o)
	}
}

func bucketOf(t *testing.T, n *proc.Node) string {
	t.Helper()
	buckets := result[[]client.Bucket](t, n, "bucket", "ls")
	return strconv.FormatUint(buckets[slices.IndexFunc(buckets, func(b client.Bucket) bool { return b.Node == n.ID })].ID, 10)
}

func storedBytes(n *proc.Node) int64 { return bytesUnder(filepath.Join(n.Home, "sha1")) }

func TestPlacementCommands(t *testing.T) {
	providers, members := newChannel(t, 2, 1)
	owner, provider, member := providers[0], providers[1], members[0]
	first, second := bucketOf(t, owner), bucketOf(t, provider)

	t.Run("bags", func(t *testing.T) {
		shows(t, member, "only 2 providers", "bag", "create", "scans", "--replicas", "3")
		must(t, member, "bag", "create", "team", "--kind", "Group", "--replicas", "ALL")
		fails(t, member, 5, "already", "bag", "create", "Scans")
		fails(t, member, 2, "replicas", "bag", "create", "other", "--replicas", "0")
		fails(t, member, 3, "no bag named", "put", "--bag", "sacns", newFile(t, 1, 10))
		fails(t, member, 2, "names no bag", "rm", "--bag", "", strings.Repeat("12", 20))

		// More than a block moves or deletes.
		paths := notes(t, "scan", 80)
		fails(t, member, 2, "their folder", append([]string{"put"}, slices.Repeat(paths[:1], 1001)...)...)
		fails(t, member, 2, "cannot read", "put", paths[0], paths[1]+".gone")
		fails(t, member, 2, "pipe its bytes", "put", paths[0], os.DevNull)
		if n := storedBytes(member); n > 0 {
			t.Errorf("refused puts left %d bytes", n)
		}
		uris := putInBag(t, member, "scans", append(paths, paths[0]))
		if len(uris) != 81 || uris[80] != uris[0] || !strings.HasSuffix(uris[7], "scan-007.txt") {
			t.Fatalf("put gave %q", uris)
		}
		if m := listed[client.Move](t, member, uris[:70], "bag", "move", "--to", "team"); m.Objects != 70 || m.To.Objects != 70 || m.To.Busy {
			t.Errorf("moved %+v", m)
		}
		shows(t, member, "moved 0 objects", "bag", "move", uris[0], "--to", "team")
		fails(t, member, 3, "not in bag", "bag", "move", uris[79], "--from", "default", "--to", "team")
		fails(t, member, 2, "--from", "bag", "move", "--all", "--to", "team")
		if files := result[[]client.File](t, member, "ls", "--bag", "scans"); len(files) != 10 || files[0].URI != uris[70] {
			t.Errorf("left behind: %+v", files)
		}

		fails(t, owner, 5, "writers", "put", "--bag", "team", paths[0])
		fails(t, member, 5, "one writer", "bag", "allow", "scans", owner.ID)
		must(t, member, "bag", "allow", "team", owner.ID)
		must(t, owner, "put", "--bag", "team", paths[79])
		eventually(t, "the file is in two bags", func() bool { return len(result[client.File](t, member, "stat", uris[79]).Bags) == 2 })
		fails(t, member, 2, "--bag", "rm", uris[0], uris[79])
		if r := result[client.Removal](t, member, "rm", uris[79], "--bag", "team"); r.Local || len(r.Channels) != 1 {
			t.Errorf("with the file still in another bag: %+v", r)
		}
		must(t, owner, "rm", "--local", uris[79])
		must(t, member, "bag", "deny", "team", owner.ID)
		fails(t, owner, 5, "writers", "bag", "move", "--all", "--from", "team", "--to", "channel")

		unknown := strings.Repeat("12", 20)
		fails(t, member, 3, "nothing was changed", "rm", uris[0], unknown)
		if r := listed[[]client.Removal](t, member, slices.Concat(uris[:66], uris[79:], []string{unknown}), "rm", "--ignore-missing"); len(r) != 67 || !r[66].Local {
			t.Errorf("removed %+v", r)
		}
		shows(t, member, "moved 4 objects", "bag", "move", "--all", "--from", "team", "--to", "scans")
		shows(t, member, "moved 0 objects", "bag", "move", "--all", "--from", "team", "--to", "scans")

		fails(t, provider, 5, "not been offered", "bag", "take", "team")
		must(t, member, "bag", "offer", "team", provider.ID)
		must(t, provider, "bag", "take", "team")
		fails(t, member, 5, "owner", "bag", "delete", "team")
		must(t, provider, "bag", "delete", "team")
		fails(t, member, 5, "13 objects", "bag", "delete", "scans")
		shows(t, member, "13 objects", "bag", "delete", "scans", "--force")
		if mine, all := result[[]client.Bag](t, member, "bag", "ls"), result[[]client.Bag](t, member, "bag", "ls", "--all"); len(mine) != 1 || len(all) != 6 {
			t.Errorf("its bags are %+v, of %+v", mine, all)
		}
		eventually(t, "every copy is freed", func() bool { return storedBytes(member)+storedBytes(owner)+storedBytes(provider) == 0 })
	})

	t.Run("buckets and vouchers", func(t *testing.T) {
		fails(t, member, 5, "storage lead", "bucket", "create")
		id := strconv.FormatUint(result[client.Bucket](t, owner, "bucket", "create", "--invite", provider.ID, "--accepting=false").ID, 10)
		shows(t, owner, "vacant", "bucket", "cancel", id)
		fails(t, provider, 5, "not invited", "bucket", "accept", id)
		fails(t, owner, 5, "only a provider", "bucket", "invite", id, member.ID)
		must(t, owner, "bucket", "invite", id, provider.ID)
		must(t, provider, "bucket", "accept", id)
		fails(t, provider, 5, "voucher", "bucket", "set", id, "--max-size", "1GB")
		must(t, provider, "bucket", "set", id, "--metadata", "rack 7", "--accepting", "true")
		must(t, owner, "bucket", "set", id, "--max-size", "1.5 KiB", "--max-objects", "2")
		if b := result[client.Bucket](t, owner, "bucket", "show", id); b.Node != provider.ID || b.Metadata != "rack 7" || !b.Accepting || b.MaxSize != 1536 {
			t.Errorf("the bucket is %+v", b)
		}
		fails(t, owner, 3, "no bucket", "bucket", "show", "99")
		fails(t, owner, 2, "number", "bucket", "show", "rack")

		fails(t, member, 5, "storage lead", "bag", "policy", "project", "--replicas", "1")
		must(t, owner, "bag", "policy", "project", "--replicas", "1")
		shows(t, owner, `"project":"1"`, "bag", "policy", "--json")
		must(t, member, "bag", "create", "small")
		fails(t, member, 5, "storage lead", "bag", "assign", "small", id)
		fails(t, owner, 5, "takes 1 buckets", "bag", "assign", "small", first, id)
		must(t, owner, "bag", "assign", "small", id)

		paths := notes(t, "quota", 3)
		kept := result[client.File](t, member, "put", paths[0])
		fails(t, member, 5, "voucher", "put", "--bag", "small", paths[0], paths[1], paths[2])
		if files := result[[]client.File](t, member, "ls"); len(files) != 1 || !files[0].Local || len(files[0].Bags) != 1 || storedBytes(member) != kept.Size {
			t.Errorf("after a refused put: %+v", files)
		}
		putInBag(t, member, "small", paths[1:])
		fails(t, member, 5, "voucher", "bag", "move", kept.URI, "--to", "small")

		fails(t, owner, 5, "vacate it", "bucket", "delete", id)
		must(t, owner, "bucket", "vacate", id)
		must(t, owner, "bucket", "delete", id)
		must(t, owner, "bag", "assign", "small", "--auto")
		fails(t, member, 5, "storage lead", "bag", "rebalance")
		must(t, owner, "bag", "rebalance")
		if b := result[client.Bag](t, member, "bag", "set", "small", "--replicas", "2"); len(b.Holders) != 2 || b.Assigned || b.Objects != 2 {
			t.Errorf("the bag is %+v", b)
		}
	})

	t.Run("uploads", func(t *testing.T) {
		paths := notes(t, "upload", 2)
		fails(t, owner, 2, "--reason", "uploads", "block")
		fails(t, member, 5, "storage lead", "uploads", "block", "--reason", "no")
		must(t, owner, "uploads", "block", "--reason", "new disks")
		fails(t, member, 5, "new disks", "put", paths[0])
		shows(t, member, "new disks", "uploads")
		piped := member.Run(t.Context(), strings.NewReader("nowhere else"), "put", "-")
		if _, uri, _ := strings.Cut(piped.Stderr, "on this machine, as "); piped.Code != 5 || must(t, member, "cat", uri) != "nowhere else" {
			t.Errorf("a refused stream: %+v", piped)
		}
		must(t, owner, "uploads", "unblock")

		must(t, member, "bag", "create", "far")
		must(t, owner, "bag", "assign", "far", second)
		ok(t, provider.Stop())
		fails(t, member, 4, "no holder took", "put", "--bag", "far", paths[0])
		uploads := result[[]client.Upload](t, member, "uploads", "ls")
		if len(uploads) != 1 || uploads[0].Key != member.ID || uploads[0].Bag.Name != "far" || !result[client.File](t, member, "stat", uploads[0].URI).Pending {
			t.Fatalf("pending: %+v", uploads)
		}
		uri := uploads[0].URI
		shows(t, member, "pending", "ls", "--bag", "far")
		fails(t, owner, 5, "upload key", "uploads", "send", paths[0])
		fails(t, owner, 3, "no upload waits", "uploads", "send", paths[1])
		fails(t, owner, 5, "cannot write", "uploads", "reset", uri)
		shows(t, member, owner.ID, "uploads", "reset", uri, "--node", owner.ID)
		ok(t, member.Stop())
		ok(t, provider.Start(t.Context()))
		eventually(t, "the new key sends it", func() bool { return owner.Run(t.Context(), nil, "uploads", "send", paths[0]).Code == 0 })
		if f := result[client.File](t, owner, "stat", uri); f.Pending || !slices.Equal(f.Holders, []string{provider.ID}) {
			t.Errorf("after the send: %+v", f)
		}
	})
	if t.Failed() {
		return
	}
	ok(t, member.Start(t.Context()))

	t.Run("leads", func(t *testing.T) {
		uri := result[client.File](t, owner, "put", notes(t, "lead", 1)[0]).URI
		fails(t, member, 5, "storage lead", "members", "suspend", provider.ID, "--reason", "no")
		fails(t, provider, 5, "owner", "members", "lead", "storage", provider.ID)
		fails(t, owner, 2, "no lead", "members", "lead", "sales", member.ID)
		shows(t, owner, "storage lead", "members", "lead", "Storage", member.ID)
		fails(t, member, 2, "--reason", "members", "suspend", provider.ID)
		if m := result[client.Member](t, member, "members", "suspend", provider.ID, "--reason", "noisy fans"); m.State != "suspended" || m.Reason != "noisy fans" {
			t.Errorf("suspended: %+v", m)
		}
		if f := result[client.File](t, member, "stat", uri); !slices.Equal(f.Holders, []string{owner.ID}) {
			t.Errorf("with one provider suspended, the holders are %v", f.Holders)
		}
		must(t, member, "members", "reinstate", provider.ID)
		fails(t, member, 5, "nothing to lift", "members", "reinstate", provider.ID)
		eventually(t, "it returns", func() bool { return memberOf(t, member, provider).State == "active" })
		before := memberOf(t, member, provider).Bond
		fails(t, member, 5, "cannot be slashed", "members", "slash", provider.ID, "1e18", "--reason", "all")
		must(t, member, "members", "slash", provider.ID, "1,000", "--reason", "late")
		fails(t, member, 2, "--reason", "members", "remove", provider.ID)
		if m := result[client.Member](t, member, "members", "remove", provider.ID, "--reason", "the contract ended"); m.Role != "member" || m.Bond != before-1000 {
			t.Errorf("removed: %+v", m)
		}
		var log []string
		for _, s := range result[[]client.Sanction](t, member, "members", "log", provider.ID) {
			log = append(log, fmt.Sprint(s.Measure, ":", s.Reason, ":", s.Amount))
		}
		if want := []string{"suspended:noisy fans:0", "reinstated::0", "slashed:late:1000", "removed:the contract ended:0"}; !slices.Equal(log, want) {
			t.Errorf("the record is %q", log)
		}
	})
}

// watchCopies fails the test if the ledger shows a file with too few holders before stop is called.
func watchCopies(t *testing.T, n *proc.Node, least int) (stop func()) {
	c, err := client.Open(n.Home)
	ok(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var watching errgroup.Group
	watching.Go(func() error {
		defer c.Close()
		for tick := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-tick {
			files, err := c.List(t.Context(), "")
			if err != nil {
				return err
			}
			if i := slices.IndexFunc(files, func(f client.File) bool { return len(f.Holders) < least }); i >= 0 {
				return fmt.Errorf("%s had only the holders %v", files[i].Name, files[i].Holders)
			}
		}
		return nil
	})
	return func() {
		cancel()
		ok(t, watching.Wait())
	}
}

func TestProvidersComeAndGo(t *testing.T) {
	providers, members := newChannel(t, 2, 1)
	owner, leaver, member := providers[0], providers[1], members[0]
	must(t, owner, "channel", "set", "replicas", "2")
	var uris, paths []string
	for i := range 6 {
		bag := fmt.Sprint("bag", i)
		must(t, member, "bag", "create", bag)
		some := notes(t, bag, 5)
		uris, paths = append(uris, putInBag(t, member, bag, some)...), append(paths, some...)
	}
	for _, uri := range uris {
		awaitHolders(t, member, uri, 2)
	}
	all := storedBytes(member)
	stop := watchCopies(t, member, 2)
	fails(t, member, 5, "active provider", "drain")
	fails(t, leaver, 5, "--force", "drain")

	newcomer := newNode(t)
	ok(t, owner.Admit(t.Context(), newcomer, "provider"))
	eventually(t, "the newcomer takes a share, and the others give it up", func() bool {
		return storedBytes(newcomer) >= all/3 && storedBytes(owner)+storedBytes(leaver)+storedBytes(newcomer) == 2*all
	})

	// With the newcomer off, the drain cannot finish.
	ok(t, newcomer.Stop())
	bonded := memberOf(t, owner, leaver).Bond
	if d := result[client.Drain](t, leaver, "drain", "--no-wait"); d.State != "draining" || d.Objects == 0 {
		t.Fatalf("begun: %+v", d)
	}
	if m := memberOf(t, leaver, leaver); !m.Draining || m.State != "active" {
		t.Errorf("while draining: %+v", m)
	}
	shows(t, leaver, "stays", "drain", "--cancel")
	waiting, err := proc.Spawn(leaver.Command(t.Context(), "drain"), filepath.Join(t.TempDir(), "drain.log"))
	ok(t, err)
	ok(t, waiting.Await(t.Context(), func() bool { return strings.Contains(waiting.Log(), newcomer.ID) }))
	waiting.Kill()

	leaver.Kill()
	ok(t, newcomer.Start(t.Context()))
	ok(t, leaver.Start(t.Context()))
	eventually(t, "it leaves with no command running", func() bool { return memberOf(t, owner, leaver).Role == "member" })
	if d := result[client.Drain](t, leaver, "drain"); d.State != "left" || d.Unbonding != bonded || d.Unlocks == nil {
		t.Errorf("with a bond of %d: %+v", bonded, d)
	}
	stop()
	eventually(t, "it frees what it held", func() bool { return storedBytes(leaver) == 0 })
	if a, b := storedBytes(owner), storedBytes(newcomer); a != all || b != all {
		t.Errorf("of %d bytes, those who stay have %d and %d", all, a, b)
	}

	shows(t, newcomer, "has left", "drain", "--force")
	fails(t, owner, 5, "last provider", "drain", "--force")
	ok(t, member.Stop())
	for i := 0; i < len(uris); i += 5 {
		getsBack(t, leaver, uris[i], paths[i])
	}
}
