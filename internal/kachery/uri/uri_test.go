package uri

import (
	"crypto/sha1"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	hash  = "d9e989f651cdd269d7f9bb8a215d024d8d283688"
	other = "b971c6ef19b1d70ae8f0feb989b106c319b36230"
)

// reading is a URI and what it means, or some words of its refusal.
type reading struct {
	URI, SHA1, CID, Manifest, Label, Path, ChunkOf, Refusal string
	Indexed                                                 bool
}

func (want reading) check(t *testing.T) {
	t.Helper()
	u, err := Parse(want.URI)
	if want.Refusal != "" || err != nil {
		if want.Refusal == "" || fault.Of(err) != fault.Invalid || !strings.Contains(err.Error(), want.Refusal) {
			t.Errorf("%.100q: got the error %v, want %q", want.URI, err, want.Refusal)
		}
		return
	}
	got := reading{URI: want.URI, Label: u.Name.Label, Path: strings.Join(u.Path, "/"), Indexed: u.Indexed}
	if u.Name.CID.Defined() {
		got.CID = u.Name.CID.String()
	} else {
		got.SHA1 = u.Name.SHA1.String()
	}
	if !u.Name.Manifest.IsZero() {
		got.Manifest = u.Name.Manifest.String()
	}
	if c := u.ChunkOf; c != nil {
		got.ChunkOf = fmt.Sprintf("%s~%d~%d", c.File, c.Start, c.End)
	}
	if got != want {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestPublishedURIs(t *testing.T) {
	var all []reading
	data, _ := os.ReadFile("testdata/published.json")
	if err := json.Unmarshal(data, &all); err != nil || len(all) < 39 {
		t.Fatal(len(all), err)
	}
	for _, want := range all {
		want.check(t)
		plain := want.URI
		for _, pasted := range []string{"\ufeff %s\r\n", "“%s”", "<%s>", `"%s"`} {
			want.URI = fmt.Sprintf(pasted, plain)
			want.check(t)
		}
	}
}

func TestForms(t *testing.T) {
	for _, want := range []reading{
		{URI: hash, SHA1: hash},
		{URI: "SHA1://" + strings.ToUpper(hash) + ".npy", SHA1: hash},
		{URI: "sha1://" + hash + "/a b#c%/100%25", SHA1: hash, Label: "a b#c%/100%25"},
		{URI: "sha1://" + hash + "?label=my%20label/%C3%A9.txt", SHA1: hash, Label: "my label/é.txt"},
		{URI: "sha1://" + hash + "?label=5%&location=/data/a b", SHA1: hash, Label: "5%"},
		{URI: "sha1://" + hash + "?location=/data/a", SHA1: hash},
		{URI: "sha1://" + hash + "/feed.json?subfeedName=default", SHA1: hash, Label: "feed.json"},
		{URI: "sha1://" + hash + "?chunkOf=&chunkOf=" + other + "%7E1%7E2&chunkOf=x?y", SHA1: hash, ChunkOf: other + "~1~2"},
		{URI: "sha1://" + hash + "?chunkOf=" + hash + "~0~12", SHA1: hash},
		{URI: "SHA1DIR://" + hash + ".a.b//x/./it's/?manifest=", SHA1: hash, Indexed: true, Path: "x/it's"},
		{URI: "sha1dir://" + hash, SHA1: hash, Indexed: true},
		{URI: "kachery:default:sha1:" + hash, SHA1: hash},
		{URI: "kachery:z:sha1:" + hash + ":a%20b:c", SHA1: hash, Label: "a b:c"},
		{URI: "https://www.figurl.org/f?v=gs://figurl/x&d=sha1%3A%2F%2F" + hash + "&label=outer", SHA1: hash},
		{URI: "https://figurl.org/f?d=" + hash + "#top", SHA1: hash},

		{URI: "", Refusal: "not the name"},
		{URI: "/data/file.npy", Refusal: "not the name"},
		{URI: "sha1://" + hash[1:], Refusal: "40 hex"},
		{URI: "sha1://" + hash + "?chunkOf=" + other + "~2", Refusal: "SHA1~START~END"},
		{URI: "sha1://" + hash + "?chunkOf=" + other + "~2~1", Refusal: "SHA1~START~END"},
		{URI: "sha1://" + hash + "?chunkOf=" + other + "~-1~1", Refusal: "SHA1~START~END"},
		{URI: "sha1dir://" + hash + ".d/../x", Refusal: `".."`},
		{URI: "kachery:default:" + hash, Refusal: "kachery:ZONE:sha1:HASH"},
		{URI: "md5dir://b8355743c06a9944fbd5d1790a894483.d/x", Refusal: "MD5"},
		{URI: "sha1-enc://abc?ag=g", Refusal: "decrypt"},
		{URI: "sha1-enc://abc.ag_g", Refusal: "decrypt"},
		{URI: "kachery-feed://abc", Refusal: "feed append"},
		{URI: "jot://abc", Refusal: "no hash"},
		{URI: "zenodo-sandbox://1/a", Refusal: "no outside host"},
		{URI: "gh://u/r/main/a", Refusal: "no outside host"},
		{URI: "github://u/r/main/a", Refusal: "no outside host"},
		{URI: "http://example.org/f?d=sha1://" + hash, Refusal: "no outside host"},
		{URI: "https://figurl.org/f?d=zenodo://7195410/main", Refusal: "Zenodo"},
		{URI: "sha1://" + hash + "/" + strings.Repeat("a", maxLength), Refusal: "limit"},
	} {
		want.check(t)
	}
}

func TestIndexThatKacheryWrote(t *testing.T) {
	const text = `{"files": {"a.txt": {"size": 6, "sha1": "d046cd9b7ffb7661e449683313d41f6fc33e3130"}}, "dirs": {"sub": {"files": {"b.txt": {"size": 5, "sha1": "6c007a14875d53d9bf0ef5a6fc0257c817f0fb83"}}, "dirs": {"empty": {"files": {}, "dirs": {}}}}}}`
	top, err := ParseIndex([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		"a.txt": "d046cd9b7ffb7661e449683313d41f6fc33e3130", "sub/b.txt": "6c007a14875d53d9bf0ef5a6fc0257c817f0fb83",
		"sub": "directory", "missing": "none", "a.txt/x": "none",
	} {
		u, _ := Parse("sha1dir://172a8ad85ce2ee3e215369dde7597866c1358556.demo/" + path)
		e, err := top.Find(u.Path)
		got := e.SHA1.String()
		if fault.Of(err) == fault.NotFound {
			got = "none"
		} else if e.Dir != nil {
			got = "directory"
		}
		if got != want || u.Name.SHA1 != cas.SHA1(sha1.Sum([]byte(text))) {
			t.Errorf("%s: got %s, want %s", u, got, want)
		}
	}
	entries, err := top.Walk()
	var paths []string
	for _, e := range entries {
		paths = append(paths, e.Path)
	}
	if err != nil || !slices.Equal(paths, []string{"a.txt", "sub", "sub/b.txt", "sub/empty"}) {
		t.Error(paths, err)
	}
}

func TestOddIndexes(t *testing.T) {
	for _, text := range []string{"", "null", "[]", "{}", `{"files":[]}`, `{"files":{"a":{"sha1":"zz"}}}`, strings.Repeat(`{"dirs":{"a":`, 20000)} {
		if _, err := ParseIndex([]byte(text)); fault.Of(err) != fault.Invalid {
			t.Errorf("%.40q: %v", text, err)
		}
	}
	for _, name := range []string{"", ".", "..", "../x", "/x", `a\u0000`, strings.Repeat("a", maxPath)} {
		top, _ := ParseIndex([]byte(`{"dirs":{"d":{"files":{"` + name + `":{"sha1":"` + hash + `"}}}}}`))
		if _, err := top.Walk(); fault.Of(err) != fault.Invalid {
			t.Errorf("%.40q: %v", name, err)
		}
	}
	top, _ := ParseIndex([]byte(`{"files":{"annexed":{"md5":"00"},"both":{"md5":"00","sha1":"` + hash + `"},"d":{}},"dirs":{"d":{},"both":null}}`))
	entries := top.Entries()
	_, onlyMD5 := entries[0].Name()
	both, err := entries[1].Name()
	if fault.Of(onlyMD5) != fault.Invalid || err != nil || both.SHA1.String() != hash || len(entries) != 3 || entries[2].Dir == nil {
		t.Error(entries, onlyMD5, err)
	}
}
