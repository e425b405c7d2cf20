package e2e

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

func memberOf(t *testing.T, asked, n *proc.Node) client.Member {
	t.Helper()
	members := result[[]client.Member](t, asked, "members")
	return members[slices.IndexFunc(members, func(m client.Member) bool { return m.Node == n.ID })]
}

func TestFilesOutliveTheUploaderAndAHolder(t *testing.T) {
	goroot, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	ok(t, err)
	size, tree := int64(64*mib), filepath.Join(strings.TrimSpace(string(goroot)), "src")
	if *large {
		size = 1 << 30
	} else {
		tree = filepath.Join(tree, "net")
	}
	providers, members := newChannel(t, 3, 2)
	uploader, reader := members[0], members[1]
	originals := map[string]string{}
	for _, path := range []string{newFile(t, 1, size), tree, awkwardTree(t), newFile(t, 2, 0)} {
		f := result[client.File](t, uploader, "put", path)
		if len(f.Holders) < 2 {
			t.Fatalf("put returned with the holders %v", f.Holders)
		}
		originals[f.URI] = path
		getsBack(t, reader, f.CID, path)
		must(t, reader, "rm", f.CID)
		awaitHolders(t, reader, f.URI, 3)
	}

	// The holder that goes is the senior, so the ledger halts too.
	uploader.Kill()
	providers[0].Kill()
	ok(t, reader.Stop())
	ok(t, reader.Start(t.Context()))
	for uri, path := range originals {
		getsBack(t, reader, uri, path)
		must(t, reader, "rm", uri)
	}
	fails(t, reader, 3, "no one in the channel knows", "get", strings.Repeat("12", 20))

	providers[1].Kill()
	providers[2].Kill()
	for uri := range originals {
		fails(t, reader, 4, providers[1].ID, "get", uri)
	}
}

func TestInvitesAndMembership(t *testing.T) {
	providers, _ := newChannel(t, 1, 0)
	owner, first, second := providers[0], newNode(t), newNode(t)
	invite := result[client.Invite](t, owner, "invite", "--credit", "1,000")
	must(t, first, "join", " '"+strings.ToUpper(invite.Token)+"'\n")
	must(t, first, "join", invite.Token) // as after a join that was interrupted
	fails(t, second, 5, "used", "join", invite.Token)
	fails(t, owner, 5, "already", "join", invite.Token)
	brief := result[client.Invite](t, owner, "invite", "--expires", "1s")
	eventually(t, "the invite expires", func() bool { return time.Now().After(brief.Expires) })
	fails(t, second, 5, "expired", "join", brief.Token)
	if s := result[client.Status](t, second, "status"); len(s.Channels) != 0 {
		t.Errorf("a refused node is in %+v", s.Channels)
	}

	fails(t, first, 5, "owner", "invite")
	fails(t, first, 5, "owner", "channel", "set", "public-reads", "true")
	fails(t, owner, 2, "offline-grace", "channel", "set", "ofline-grace", "1h")
	if settings := result[map[string]string](t, owner, "channel", "set", "Public-Reads", "TRUE"); settings["public-reads"] != "true" {
		t.Errorf("settings: %v", settings)
	}
	fails(t, first, 5, "credit", "put", newFile(t, 1, 2000))
	fails(t, first, 5, "credit", "share", newFile(t, 2, 10))
	fails(t, first, 5, "credit", "bond", "post", "1001")
	if m := result[client.Member](t, first, "bond", "post", "600"); m.Bond != 600 || m.Credit != 400 {
		t.Errorf("after posting: %+v", m)
	}
	if m := result[client.Member](t, first, "bond", "withdraw"); m.Bond != 0 || m.Unbonding != 600 || m.Credit != 400 {
		t.Errorf("after withdrawing: %+v", m)
	}

	o := owner.Run(t.Context(), nil, "put", newFile(t, 3, 10))
	if o.Code != 0 || !strings.Contains(o.Stderr, "warning: only one holder") {
		t.Fatalf("%+v", o)
	}
	must(t, owner, "members", "remove", first.ID)
	eventually(t, "the removed node is refused", func() bool { return first.Run(t.Context(), nil, "cat", o.Stdout).Code == 5 })

	ok(t, owner.Admit(t.Context(), second, "provider"))
	if m := memberOf(t, second, second); m.Role != "provider" || m.State != "active" || m.Bond == 0 {
		t.Errorf("after joining: %+v", m)
	}
	awaitHolders(t, second, o.Stdout, 2)
	fails(t, second, 5, "used", "join", invite.Token)
}

func TestShareAndRemove(t *testing.T) {
	providers, members := newChannel(t, 2, 2)
	sharer, reader := members[0], members[1]
	must(t, providers[0], "channel", "set", "cache-size", "0") // so that the sharer is the one source
	path := newFile(t, 1, 5*mib)
	o := sharer.Run(t.Context(), nil, "share", path)
	uri, bonded := o.Stdout, memberOf(t, sharer, sharer).Bond
	if o.Code != 0 || !strings.Contains(o.Stderr, "posted a bond of 10485760") || bonded != 2*5*mib || bytesUnder(filepath.Join(sharer.Home, "sha1")) != 0 {
		t.Fatalf("%+v, with a bond of %d", o, bonded)
	}
	getsBack(t, reader, uri, path)
	must(t, reader, "rm", uri)

	ok(t, sharer.Stop())
	fails(t, reader, 4, sharer.ID, "get", uri)
	ok(t, sharer.Start(t.Context()))
	eventually(t, "the share is back", func() bool { return reader.Run(t.Context(), nil, "stat", uri).Code == 0 })

	flip(t, path, 3*mib)
	fails(t, reader, 4, "changed", "get", uri)
	fails(t, sharer, 6, "changed", "get", uri)
	if m := memberOf(t, providers[0], sharer); m.Bond != bonded || m.Reports != 0 {
		t.Errorf("after the file changed: %+v", m)
	}
	must(t, sharer, "rm", uri)
	fails(t, reader, 3, "no one", "get", uri)
	if bytesUnder(path) != 5*mib {
		t.Fatal("rm touched the shared file")
	}

	file := result[client.File](t, sharer, "put", path)
	stored := strings.TrimSpace(must(t, providers[1], "get", file.URI))
	flip(t, stored, 17)
	getsBack(t, providers[1], file.URI, path)
	must(t, providers[1], "verify")
	awaitHolders(t, reader, file.URI, 2)
	fails(t, reader, 5, "another member", "rm", file.URI)
	fails(t, providers[1], 5, "as a provider", "rm", file.URI)
	must(t, sharer, "rm", file.URI)
	for _, p := range providers {
		eventually(t, "each holder frees it", func() bool { return bytesUnder(filepath.Join(p.Home, "sha1")) == 0 })
	}
}

func TestTwoChannelsOnOneNode(t *testing.T) {
	providers, members := newChannel(t, 1, 1)
	owner, outsider := providers[0], newNode(t)
	must(t, owner, "channel", "create", "other")
	must(t, outsider, "join", result[client.Invite](t, owner, "invite", "--channel", "other").Token)
	path := newFile(t, 1, 1000)
	fails(t, owner, 2, "--channel", "put", path)
	fails(t, owner, 5, "no member", "put", path, "--channel", "third")
	uri := result[client.File](t, owner, "put", path, "--channel", "lab").URI
	getsBack(t, members[0], uri, path)
	fails(t, outsider, 3, "no one", "get", uri)

	must(t, owner, "put", path, "--channel", "other")
	fails(t, owner, 2, "several channels", "rm", uri)
	must(t, owner, "rm", uri, "--channel", "lab")
	getsBack(t, outsider, uri, path)
}

func TestTheOnlyCopyIsGuarded(t *testing.T) {
	providers, _ := newChannel(t, 2, 0)
	owner, holder, member := providers[0], providers[1], newNode(t)
	must(t, owner, "channel", "set", "replicas", "1")
	ok(t, owner.Admit(t.Context(), member, "member"))
	// Of three bags, one is with the second provider.
	var uploader *proc.Node
	var file client.File
	for i, n := range []*proc.Node{member, holder, owner} {
		if f := result[client.File](t, n, "put", newFile(t, int64(i), 100)); slices.Contains(f.Holders, holder.ID) {
			uploader, file = n, f
		}
	}
	if uploader == nil {
		t.Fatal("the second provider holds no bag")
	}
	ok(t, holder.Stop())
	if uploader != holder {
		fails(t, uploader, 4, "no holder took", "put", newFile(t, 9, 100), "--name", "pending")
		files := result[[]client.File](t, uploader, "ls")
		fails(t, uploader, 5, "only one", "rm", "--local", files[len(files)-1].URI)
	}
	must(t, owner, "members", "remove", holder.ID)
	fails(t, owner, 5, "only copy", "members", "remove", holder.ID)
	ok(t, holder.Start(t.Context()))
	eventually(t, "the provider that stays has it", func() bool {
		return slices.Equal(result[client.File](t, owner, "stat", file.URI).Holders, []string{owner.ID})
	})
	eventually(t, "all is copied", func() bool { return owner.Run(t.Context(), nil, "members", "remove", holder.ID).Code == 0 })
}

func TestProviderRefetchesLostFiles(t *testing.T) {
	providers, _ := newChannel(t, 2, 0)
	loser, path := providers[1], newFile(t, 1, 2*mib)
	must(t, providers[0], "put", path)
	ok(t, loser.Stop())
	ok(t, os.RemoveAll(filepath.Join(loser.Home, "sha1")))
	ok(t, loser.Start(t.Context()))
	eventually(t, "the file is back", func() bool { return bytesUnder(filepath.Join(loser.Home, "sha1")) == 2*mib })
}

// restore makes a running node from the phrase in another's home.
func restore(t *testing.T, from *proc.Node) *proc.Node {
	t.Helper()
	phrase, err := os.ReadFile(filepath.Join(from.Home, "keys/phrase"))
	ok(t, err)
	n := &proc.Node{Binary: binary, Home: filepath.Join(tempDir(t), "home")}
	t.Cleanup(func() { n.Kill() })
	if o := n.Run(t.Context(), bytes.NewReader(phrase), "init", "--restore"); o.Code != 0 {
		t.Fatalf("%+v", o)
	}
	ok(t, n.Start(t.Context()))
	n.ID = result[client.Status](t, n, "status").Node
	return n
}

func TestRestoredAccountComesBack(t *testing.T) {
	providers, members := newChannel(t, 2, 1)
	path, address := newFile(t, 1, 1000), result[client.Status](t, providers[0], "status").Addrs[0]
	uri := result[client.File](t, members[0], "put", path).URI
	fails(t, newNode(t), 5, "no member", "join", "--recover", address)
	fails(t, members[0], 2, "not a node's address", "join", "--recover", "localhost")

	member := restore(t, members[0])
	must(t, member, "join", "--recover", address)
	if files := result[[]client.File](t, member, "ls"); len(files) != 1 || files[0].URI != uri {
		t.Fatalf("the restored account has %+v", files)
	}
	getsBack(t, member, uri, path)
	eventually(t, "the old node is retired", func() bool { return members[0].Run(t.Context(), nil, "put", path).Code == 5 })

	providers[1].Kill()
	provider := restore(t, providers[1])
	must(t, provider, "join", "--recover", address)
	eventually(t, "the provider has its files again", func() bool {
		return slices.Contains(result[client.File](t, provider, "stat", uri).Holders, provider.ID)
	})
}

func TestDemo(t *testing.T) {
	scratch := t.TempDir()
	cmd := exec.CommandContext(t.Context(), binary, "demo", newFile(t, 1, 3*mib), "--json")
	var story strings.Builder
	cmd.Env, cmd.Stderr = append(os.Environ(), "TMPDIR="+scratch), &story
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, &story)
	}
	var r struct {
		OK            bool
		Burned, Liars []string
	}
	if ok(t, json.Unmarshal(out, &r)); !r.OK || len(r.Liars) != 1 || !slices.Equal(r.Burned, r.Liars) || strings.Count(story.String(), "reports the liar") != 3 {
		t.Fatalf("%s\n%s", out, &story)
	}
	if left, _ := os.ReadDir(scratch); len(left) > 0 {
		t.Errorf("the demo left %s", left[0].Name())
	}
}
