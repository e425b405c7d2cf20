package e2e

import (
	"crypto/ed25519"
	"crypto/sha1"
	"database/sql"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	_ "modernc.org/sqlite" // to make kachery's databases

	"github.com/surety-store/surety/client"
)

// oldStore is a folder as kachery left it.
type oldStore struct {
	t   *testing.T
	dir string
}

func hexSHA1(text string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(text))) }

func (s oldStore) file(h, text string) {
	path := filepath.Join(s.dir, "sha1", h[:2], h[2:4], h[4:6], h)
	ok(s.t, os.MkdirAll(filepath.Dir(path), 0o755))
	ok(s.t, os.WriteFile(path, []byte(text), 0o644))
}

func (s oldStore) add(text string) string {
	s.file(hexSHA1(text), text)
	return hexSHA1(text)
}

// tree adds a.txt, sub/b.txt and sub/empty/, and returns their sha1dir:// URI.
func (s oldStore) tree() string {
	return "sha1dir://" + s.add(`{"files": {"a.txt": {"size": 6, "sha1": "`+s.add("alpha\n")+`"}}, "dirs": {"sub": {"files": {"b.txt": {"size": 5, "sha1": "`+
		s.add("beta\n")+`"}}, "dirs": {"empty": {"files": {}, "dirs": {}}}}}}`) + ".demo"
}

func (s oldStore) row(database, table, columns string, values ...any) {
	db, err := sql.Open("sqlite", filepath.Join(s.dir, database))
	ok(s.t, err)
	defer db.Close()
	_, err = db.ExecContext(s.t.Context(), fmt.Sprintf("CREATE TABLE IF NOT EXISTS %s (%s)", table, columns))
	ok(s.t, err)
	_, err = db.ExecContext(s.t.Context(), fmt.Sprintf("INSERT INTO %s VALUES (?%s)", table, strings.Repeat(",?", len(values)-1)), values...)
	ok(s.t, err)
}

// feed adds {"n":0} and {"n":1}, one under each scheme, and returns the URI and a way to add the key.
func (s oldStore) feed(seed byte) (uri string, addKey func()) {
	key := ed25519.NewKeyFromSeed(append(make([]byte, 31), seed))
	id, previous := fmt.Sprintf("%x", key.Public()), ""
	for i := range 2 {
		body := fmt.Appendf(nil, `{"message":{"n":%d},"messageNumber":%d,%s"timestamp":1600000000000}`, i, i, previous)
		signature := ed25519.Sign(key, body)
		if sum := sha1.Sum(body); i == 1 {
			signature = ed25519.Sign(key, sum[:])
		}
		s.row("feeds.db", "subfeedMessages", "feedId, subfeedHash, position, message", id, hexSHA1("log"), i, fmt.Sprintf(`{"body":%s,"signature":"%x"}`, body, signature))
		previous = fmt.Sprintf(`"previousSignature":"%x",`, signature)
	}
	return "feed://" + id + "/log", func() {
		name := `{"feedId":"` + id + `","type":"feedConfig"}`
		s.row("mutables.db", "mutables", "sha1, key, value", hexSHA1(name), name, fmt.Sprintf(`{"feedId":"%s","privateKey":"%x"}`, id, key.Seed()))
	}
}

func sameText(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestImportWithoutANode(t *testing.T) {
	n, old := newHome(t), oldStore{t, t.TempDir()}
	tree, digits := old.tree(), old.add("0123456789")
	unsafe := "sha1dir://" + old.add(`{"files":{"../out":{"size":10,"sha1":"`+digits+`"}},"dirs":{}}`)
	old.file(hexSHA1("sound"), "rotten")

	command := n.Command(t.Context(), "kachery", "import", "--json")
	command.Env = append(command.Environ(), "KACHERY_STORAGE_DIR="+old.dir)
	out, _ := command.Output()
	var first client.Import
	ok(t, json.Unmarshal(out, &first))
	if command.ProcessState.ExitCode() != 6 || first.Files.Added != 5 || len(first.Damaged) != 1 {
		t.Fatalf("exit %d: %s", command.ProcessState.ExitCode(), out)
	}
	if o := n.Run(t.Context(), nil, "kachery", "import", old.dir); o.Code != 6 || !strings.Contains(o.Stdout, "files: 0 added, 5 here already") || !strings.Contains(o.Stdout, hexSHA1("sound")) {
		t.Errorf("again: %+v", o)
	}
	fails(t, n, 4, "without --put", "kachery", "import", old.dir, "--put")
	fails(t, n, 2, "own store", "kachery", "import", n.Home)
	ok(t, os.RemoveAll(old.dir))
	fails(t, n, 2, "cannot read", "kachery", "import", old.dir)

	sameText(t, must(t, n, "cat", tree+"/sub/b.txt"), "beta\n")
	sameText(t, must(t, n, "cat", "kachery:default:sha1:"+digits+":d.txt"), "0123456789")
	sameText(t, must(t, n, "cat", "sha1://"+hexSHA1("234")+"?chunkOf="+digits+"~2~5"), "234")
	fails(t, n, 6, "do not have", "cat", "sha1://"+hexSHA1("no")+"?chunkOf="+digits+"~2~4")
	fails(t, n, 3, "", "stat", hexSHA1("23"))
	fails(t, n, 2, "past the file", "cat", "sha1://"+hexSHA1("no")+"?chunkOf="+digits+"~2~11")
	fails(t, n, 3, `no "missing"`, "get", tree+"/missing")
	fails(t, n, 2, "is a directory", "cat", tree+"/sub")
	fails(t, n, 2, "-o PATH", "get", tree)
	fails(t, n, 2, "not the index", "ls", "sha1dir://"+digits)
	fails(t, n, 2, "not safe", "get", unsafe, "-o", filepath.Join(t.TempDir(), "dir"))
	fails(t, n, 2, "surety feed read", "get", "feed://"+strings.Repeat("ab", 32))
	fails(t, n, 2, "one by one", "rm", tree)
	if f := result[client.File](t, n, "stat", tree); !f.Dir || f.Size != 11 || !f.Local {
		t.Errorf("stat: %+v", f)
	}
	if v := result[client.Verification](t, n, "verify", tree); v.Checked != 3 {
		t.Errorf("verify: %+v", v)
	}
	must(t, n, "rm", tree+"/a.txt")
	if files := result[[]client.File](t, n, "ls", tree); len(files) != 2 || files[0].Local || files[0].Size != 6 || !files[1].Dir {
		t.Errorf("ls: %+v", files)
	}
	fails(t, n, 3, `"a.txt"`, "get", tree, "-o", filepath.Join(t.TempDir(), "dir"))
}

func TestImportedURIsResolveOnAnotherMember(t *testing.T) {
	_, members := newChannel(t, 1, 2)
	mover, reader, old := members[0], members[1], oldStore{t, t.TempDir()}
	tree, digits := old.tree(), old.add("0123456789")
	outside := filepath.Join(t.TempDir(), "l.txt")
	ok(t, os.WriteFile(outside, []byte("linked\n"), 0o644))
	old.file(hexSHA1("linked\n")+".link", fmt.Sprintf(`{"path":%q,"stat":{"size":7,"mtime":1}}`, outside))
	mine, addKey := old.feed(1)
	late, addLateKey := old.feed(2)
	addKey()
	const entries = "{\"n\":0}\n{\"n\":1}\n"

	must(t, mover, "kachery", "import", old.dir)
	sameText(t, must(t, mover, "feed", "read", late), entries)
	fails(t, reader, 3, "", "cat", tree+"/a.txt")
	addLateKey()
	for _, want := range []int{5, 0} {
		if r := result[client.Import](t, mover, "kachery", "import", old.dir, "--put"); r.Put != want || r.Files.Added != 0 {
			t.Errorf("want %d put: %+v", want, r)
		}
	}
	if o := mover.Run(t.Context(), strings.NewReader("2\n"), "feed", "append", mine); o.Code != 0 {
		t.Errorf("append: %+v", o)
	}
	ok(t, mover.Stop())

	sameText(t, must(t, reader, "feed", "read", mine), entries+"2\n")
	sameText(t, must(t, reader, "feed", "read", late), entries)
	sameText(t, must(t, reader, "cat", "https://figurl.org/f?v=x&d=sha1://"+hexSHA1("linked\n")+"&label=l"), "linked\n")
	sameText(t, must(t, reader, "cat", "sha1://"+hexSHA1("234")+"?chunkOf="+digits+"~2~5"), "234")
	sameText(t, must(t, reader, "cat", tree+"/sub/b.txt"), "beta\n")
	fails(t, reader, 3, "index", "verify", tree)
	fails(t, reader, 3, "index", "rm", tree+"/a.txt")
	want := t.TempDir()
	ok(t, os.MkdirAll(filepath.Join(want, "sub", "empty"), 0o755))
	ok(t, os.WriteFile(filepath.Join(want, "a.txt"), []byte("alpha\n"), 0o644))
	ok(t, os.WriteFile(filepath.Join(want, "sub", "b.txt"), []byte("beta\n"), 0o644))
	getsBack(t, reader, tree, want)
	ok(t, reader.Stop())
	getsBack(t, reader, tree+"/sub", filepath.Join(want, "sub"))
}
