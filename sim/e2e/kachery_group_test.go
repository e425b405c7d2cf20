package e2e

import (
	"bytes"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/surety-store/surety/sim/internal/data"
)

// unixUser runs programs under numbers that need no account.
type unixUser struct {
	t        *testing.T
	uid, gid uint32
	program  string
	home     string
}

func (u unixUser) run(program string, args ...string) (code int, output string) {
	u.t.Helper()
	cmd := exec.CommandContext(u.t.Context(), program, args...)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: u.uid, Gid: u.uid, Groups: []uint32{u.gid}}}
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		u.t.Fatal(err)
	} else if err != nil {
		return cmd.ProcessState.ExitCode(), stderr.String()
	}
	return 0, strings.TrimSpace(stdout.String())
}

func (u unixUser) surety(want int, args ...string) string {
	u.t.Helper()
	code, output := u.run(u.program, append([]string{"--home", u.home}, args...)...)
	if code != want {
		u.t.Fatalf("surety %q: exit %d, want %d: %s", args, code, want, output)
	}
	return output
}

func (u unixUser) reads(path string) bool {
	code, _ := u.run("cat", path)
	return code == 0
}

func TestAGroupSharesANode(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can act as other users")
	}
	defer syscall.Umask(syscall.Umask(0o077)) // the node must not rely on a mild one
	k := newKacheryUser(t, "")
	dir := filepath.Dir(k.Home)
	ok(t, os.Chmod(dir, 0o755))
	ok(t, os.Chmod(filepath.Dir(dir), 0o755))
	member := unixUser{t, 61001, 61000, filepath.Join(dir, "surety"), k.Home}
	stranger := unixUser{t, 61002, 61003, member.program, k.Home}
	program, err := os.Open(binary)
	ok(t, err)
	defer program.Close()
	write := func(path string, mode os.FileMode, content io.Reader) string {
		f, err := os.Create(path)
		ok(t, err)
		_, err = io.Copy(f, content)
		ok(t, err)
		ok(t, f.Chmod(mode))
		ok(t, f.Close())
		return path
	}
	write(member.program, 0o755, program)
	if code, _ := member.run("test", "-x", member.program); code != 0 {
		t.Skip("other users cannot reach the temporary folder")
	}

	k.post("/store", "before")
	member.surety(5, "status")
	ok(t, k.Stop())
	k.start("group = '61000'")
	must(t, k.Node, "channel", "create", "lab")
	k.post("/store", "after")
	for _, path := range []string{k.pathOf(hashOfText("before")), k.pathOf(hashOfText("after")), k.Home + "/client-auth", k.Home + "/kachery-node-id"} {
		if code, _ := member.run("test", "-w", path, "-o", "-w", filepath.Dir(path)); code == 0 || !member.reads(path) || stranger.reads(path) {
			t.Errorf("%s is not for the group alone, to read", path)
		}
	}
	for _, name := range []string{"keys/phrase", "keys/node", "api.token", "config.toml"} {
		if member.reads(filepath.Join(k.Home, name)) {
			t.Errorf("a member reads %s", name)
		}
	}
	stranger.surety(5, "status")

	// A member's own files go in and come out with its own rights.
	own := filepath.Join(dir, "own")
	ok(t, os.Mkdir(own, 0o700))
	ok(t, os.Chown(own, int(member.uid), -1))
	if code, output := member.run("sh", "-c", `cd "$0" && mkdir -p tree/sub tree/empty && echo one >tree/sub/a && echo two >"tree/$(printf 'b\377')" && ln -s ../../secret tree/link`, own); code != 0 {
		t.Fatal(output)
	}
	secret := write(filepath.Join(dir, "secret"), 0o600, strings.NewReader("the operator's"))
	for _, name := range []string{"tree", "tree/sub/a"} {
		original, copied := filepath.Join(own, name), filepath.Join(own, "copy-of-"+filepath.Base(name))
		uri := member.surety(0, "put", original)
		if want := strings.TrimSpace(must(t, k.Node, "put", original)); uri != want {
			t.Errorf("the member got %s, and the operator %s", uri, want)
		}
		member.surety(0, "get", uri, "-o", copied)
		member.surety(2, "get", uri, "-o", copied)
		member.surety(0, "get", uri, "-o", copied, "--force")
		ok(t, data.Same(original, copied))
	}
	several := []string{"put", filepath.Join(own, "tree/sub/a"), filepath.Join(own, "tree"), filepath.Join(own, "copy-of-tree/sub/a")}
	if got, want := member.surety(0, several...), strings.TrimSpace(must(t, k.Node, several...)); got != want {
		t.Errorf("of several paths, the member got %s, and the operator %s", got, want)
	}
	if got := member.surety(0, "cat", hashOfText("after")); got != "after" {
		t.Errorf("cat gave %q", got)
	}
	feed := member.surety(0, "feed", "create", "notes")
	if code, output := member.run("sh", "-c", `echo 1 | "$0" --home "$1" feed append "$2"`, member.program, k.Home, feed); code != 0 || member.surety(0, "feed", "read", feed) != "1" {
		t.Errorf("a member's feed: %s", output)
	}
	member.surety(3, "task", "run", "nothing")

	member.surety(1, "put", secret)
	member.surety(2, "get", hashOfText("after"), "-o", secret, "--force")
	for _, args := range [][]string{
		{"share", secret}, {"invite"}, {"bond", "post", "1"}, {"channel", "set", "replicas", "1"}, {"channel", "create", "mine"},
		{"members", "remove", k.ID}, {"rm", hashOfText("after")}, {"gc"}, {"kachery", "import", dir},
		{"bag", "create", "mine"}, {"drain"}, {"uploads", "send", secret}, {"rm", hashOfText("before"), hashOfText("after")},
	} {
		member.surety(5, args...)
	}
	api, token := strings.TrimSpace(k.read(k.Home+"/api.url")), "Bearer "+k.read(k.Home+"/group.token")
	for _, route := range []string{"put?path=" + secret, "put-all?path=" + secret, "get?overwrite=true&uri=" + hashOfText("after") + "&output=" + secret} {
		if status, reply := k.send("POST", api+"/v1/"+route, "", "Authorization", token); status != 403 {
			t.Errorf("%s: %d %s", route, status, reply)
		}
	}
	ok(t, os.Symlink(secret, filepath.Join(dir, "pointer")))
	for _, path := range []string{secret, filepath.Join(dir, "pointer"), write(k.Home+"/keys/note", 0o644, strings.NewReader("hidden"))} {
		request, _ := linking(t, path)
		k.refuses("/linkFile", request, 403, "whole group")
	}
	request, _ := linking(t, write(filepath.Join(dir, "public"), 0o644, strings.NewReader("public")))
	if k.post("/linkFile", request); !member.reads(k.pathOf(hashOfText("public"))) {
		t.Error("a linked file was not copied for the group")
	}
	if k.read(secret) != "the operator's" || strings.Contains(must(t, k.Node, "ls"), hashOfText("the operator's")) {
		t.Error("a member got at the operator's file")
	}

	code := k.code
	ok(t, k.Stop())
	member.surety(4, "ls")
	k.start("")
	member.surety(5, "ls")
	if k.code == code || member.reads(k.pathOf(hashOfText("after"))) {
		t.Error("the group kept its access")
	}
}
