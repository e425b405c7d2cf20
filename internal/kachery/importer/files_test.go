package importer

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/uri"
)

type storeValues struct {
	Files   []struct{ URI, Text, Hex string }
	Classic []struct {
		Size          int
		URI, Manifest string
	}
}

func TestURIsThatKacheryGaveResolve(t *testing.T) {
	m, values, want := newMove(t), golden[storeValues]("store.json"), map[string]string{}
	for _, f := range values.Files {
		want[f.URI] = f.Text + string(must(hex.DecodeString(f.Hex)))
	}
	period := make([]byte, 251)
	for i := range period {
		period[i] = byte(i)
	}
	pattern := strings.Repeat(string(period), 45_000_000/251+1)
	for _, c := range values.Classic {
		if want[c.URI] = pattern[:c.Size]; c.Manifest != "" {
			want["sha1://"+must(uri.Parse(c.URI)).Name.Manifest.String()] = c.Manifest
		}
	}
	for _, text := range want {
		m.store(text)
	}
	m.run()
	for name, text := range want {
		equal(t, name, m.read(name) == text, true)
	}
}

func TestFilesAndLinksOfEveryGeneration(t *testing.T) {
	m, outside := newMove(t), t.TempDir()
	layouts := map[string]string{
		"fan": "sha1/" + fan(hashOf("fan")), "flat": "sha1/" + hashOf("flat"), "evicted": "sha1-trash/" + fan(hashOf("evicted")),
		"mountain": hashOf("mountain")[:1] + "/" + hashOf("mountain")[1:3] + "/" + hashOf("mountain"), "cache": fan(hashOf("cache")),
	}
	for text, path := range layouts {
		m.write(path, text)
	}
	for _, suffix := range []string{".lock", ".record.json", ".copying.abc", ".downloading.1", ".tmp", "0"} {
		m.write("sha1/"+fan(hashOf("litter"))+suffix, "x")
	}
	m.write("sha1/a/bc/"+hashOf("a range's key"), "a cached range")
	m.write("sha1/"+fan(hashOf("sound")), "rotten")

	link := func(text, now, record, format string) {
		path := write(filepath.Join(outside, text), now)
		m.write(fmt.Sprintf(record, fan(hashOf(text))), fmt.Sprintf(format, path, len(text)))
	}
	const daemon = `{"path":%q,"manifestSha1":null,"stat":{"size":%d,"mtime":1600000000.5},"_writingProcess":"daemon"}`
	link("linked\n", "linked\n", "sha1/%s.link", daemon)
	link("offline", "offline", "sha1/%s.link", `{"path":%q,"manifest_hash":null,"stat":{"size":%d,"mtime":1}}`)
	link("cloud", "cloud", "linked_files/sha1/%s", `{"path":%q,"size":%d,"mtime":1,"sha1":""}`)
	link("hinted", "hinted", "sha1/%s.hints.json", `{"files":[{"stat":{"path":"relative"}},{"stat":{"path":%q,"size":%d,"ino":1}}]}`)
	link("fan", "stale, beside a real file", "sha1/%s.link", daemon)
	link("edited", "EDITED", "sha1/%s.link", daemon)
	link("grown", "grown more", "sha1/%s.link", daemon)
	link("gone", "gone", "sha1/%s.link", daemon)
	check(os.Remove(filepath.Join(outside, "gone")))
	m.write("sha1/"+fan(hashOf("torn"))+".link", `{"path":`)

	damage := []string{hashOf("rotten"), hashOf("EDITED"), "has 10 bytes, and had 5", "no such file", "not the JSON"}
	r := m.run(damage...)
	equal(t, "files", r.Files, client.ImportCount{Added: 5})
	equal(t, "links", r.Links, client.ImportCount{Added: 4})
	equal(t, "in place", r.InPlace, 0)
	r = m.run(damage...)
	equal(t, "files again", r.Files, client.ImportCount{Present: 5})
	equal(t, "links again", r.Links, client.ImportCount{Present: 4})
	equal(t, "bytes again", r.Bytes, 0)
	equal(t, "objects", len(r.Objects), 9)

	check(os.RemoveAll(m.dir))
	for _, text := range []string{"fan", "flat", "evicted", "mountain", "cache", "linked\n", "offline", "cloud", "hinted"} {
		equal(t, "content", m.read(hashOf(text)), text)
	}
}

func TestStoreOnAnotherFileSystem(t *testing.T) {
	m := newMove(t)
	dir, err := os.MkdirTemp("/dev/shm", "surety-test-")
	if err != nil {
		t.Skip("there is no second file system")
	}
	t.Cleanup(func() { check(os.RemoveAll(dir)) })
	if os.Link(write(filepath.Join(dir, "probe"), ""), filepath.Join(m.dir, "probe")) == nil {
		t.Skip("there is no second file system")
	}
	m.dir = dir
	m.store("far")
	equal(t, "in place", m.run().InPlace, 1)
	again := m.run()
	equal(t, "in place again", again.InPlace, 1)
	equal(t, "files again", again.Files, client.ImportCount{Present: 1})
	equal(t, "content", m.read(hashOf("far")), "far")
}

func TestNoStore(t *testing.T) {
	m := newMove(t)
	for _, dir := range []string{m.dir, filepath.Join(m.dir, "missing"), write(filepath.Join(m.dir, "file"), "")} {
		_, err := Run(t.Context(), dir, m.target)
		equal(t, dir, fault.Of(err), fault.Invalid)
	}
}
