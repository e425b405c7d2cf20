package e2e

import (
	"bufio"
	"bytes"
	"crypto/sha1"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/proc"
)

// kacheryUser makes the requests that kachery_client 1.2.0 does.
type kacheryUser struct {
	*proc.Node
	t         *testing.T
	url, code string
}

// newKacheryUser starts a node that serves kachery's API, with more lines in its config.toml.
func newKacheryUser(t *testing.T, config string) *kacheryUser {
	k := &kacheryUser{Node: newHome(t), t: t}
	k.start(config)
	return k
}

func (k *kacheryUser) start(config string) {
	k.t.Helper()
	ok(k.t, os.WriteFile(filepath.Join(k.Home, "config.toml"), []byte("kachery-api = 'localhost:0'\n"+config), 0o600))
	ok(k.t, k.Start(k.t.Context()))
	k.url = result[struct {
		URL string `json:"kachery_api"`
	}](k.t, k.Node, "status").URL
	k.code = k.read(filepath.Join(k.Home, "client-auth"))
}

// newKacheryLab returns the provider of a channel named lab, and a member.
func newKacheryLab(t *testing.T) (provider, member *kacheryUser) {
	provider, member = newKacheryUser(t, ""), newKacheryUser(t, "")
	must(t, provider.Node, "channel", "create", "lab")
	ok(t, provider.Admit(t.Context(), member.Node, "member"))
	return provider, member
}

func (k *kacheryUser) read(path string) string {
	k.t.Helper()
	content, err := os.ReadFile(path)
	ok(k.t, err)
	return string(content)
}

// send makes a request with the headers, given as names and values. A failure has the status 0.
func (k *kacheryUser) send(method, url, body string, headers ...string) (status int, reply string) {
	req, err := http.NewRequestWithContext(k.t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	req.Host, req.Close = req.Header.Get("Host"), true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close()
	content, err := io.ReadAll(resp.Body)
	if err != nil {
		return 0, err.Error()
	}
	return resp.StatusCode, string(content)
}

func (k *kacheryUser) try(route, body string) (status int, reply string) {
	return k.send(http.MethodPost, k.url+route, body, "KACHERY-CLIENT-AUTH-CODE", k.code)
}

// post returns the reply to a request that must succeed.
func (k *kacheryUser) post(route, body string) string {
	k.t.Helper()
	status, reply := k.try(route, body)
	if status != http.StatusOK {
		k.t.Fatalf("%s %.200s: %d %s", route, body, status, reply)
	}
	return reply
}

func (k *kacheryUser) expect(route, body, want string) {
	k.t.Helper()
	if got := strings.TrimSpace(k.post(route, body)); got != want {
		k.t.Errorf("%s %.200s:\n got %s\nwant %s", route, body, got, want)
	}
}

func (k *kacheryUser) refuses(route, body string, status int, words string) {
	k.t.Helper()
	if got, reply := k.try(route, body); got != status || !strings.Contains(reply, words) {
		k.t.Errorf("%s %.200s: %d %s; want %d with %q", route, body, got, reply, status, words)
	}
}

func kacheryReply[R any](k *kacheryUser, route, body string) (reply R) {
	k.t.Helper()
	ok(k.t, json.Unmarshal([]byte(k.post(route, body)), &reply))
	return reply
}

func (k *kacheryUser) pathOf(hash string) string {
	return filepath.Join(k.Home, "sha1", hash[:2], hash[2:4], hash[4:6], hash)
}

// load returns the path in the last frame, or else its error.
func (k *kacheryUser) load(key string) (path, failure string) {
	k.t.Helper()
	var last struct{ Type, LocalFilePath, Error string }
	for rest := k.post("/loadFile", `{"channelName":"lab","fileKey":`+key+`}`); rest != ""; {
		length, after, _ := strings.Cut(rest, "#")
		n, err := strconv.Atoi(length)
		ok(k.t, err)
		ok(k.t, json.Unmarshal([]byte(after[:n]), &last))
		rest = after[n:]
	}
	if want := map[bool]string{true: "finished", false: "error"}[last.Error == ""]; last.Type != want {
		k.t.Fatalf("the last frame is %+v", last)
	}
	return last.LocalFilePath, last.Error
}

func (k *kacheryUser) loads(key, want string) {
	k.t.Helper()
	if path, failure := k.load(key); failure != "" || path != k.pathOf(hashOfText(want)) || k.read(path) != want {
		k.t.Errorf("load %s: at %q, %s", key, path, failure)
	}
}

func hashOfText(s string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(s))) }

func keyOfText(s string) string { return fmt.Sprintf(`{"sha1":%q}`, hashOfText(s)) }

// linking returns a request to link path, and the mtime in it, which has all the digits of Python's.
func linking(t *testing.T, path string) (request, mtime string) {
	info, err := os.Stat(path)
	ok(t, err)
	mtime = strconv.FormatFloat(float64(info.ModTime().UnixNano())/1e9, 'f', -1, 64)
	return fmt.Sprintf(`{"localFilePath":%q,"size":%d,"mtime":%s}`, path, info.Size(), mtime), mtime
}

func TestKacheryAPIOnOneMachine(t *testing.T) {
	k := newKacheryUser(t, "")
	id := k.read(filepath.Join(k.Home, "kachery-node-id"))
	want := fmt.Sprintf(`{"success":true,"daemonVersion":"kachery-daemon-1.2.1","nodeId":%q,"kacheryStorageDir":%q}`+"\n", id, k.Home)
	if status, got := k.send("GET", k.url+"/probe", ""); status != 200 || got != want || len(id) != 64 {
		t.Errorf("probe: %d %s", status, got)
	}
	for _, headers := range [][]string{
		{},
		{"KACHERY-CLIENT-AUTH-CODE", k.code[1:]},
		{"KACHERY-CLIENT-AUTH-CODE", k.code, "Origin", "http://localhost:3000"},
		{"KACHERY-CLIENT-AUTH-CODE", k.code, "Host", "localhost.example"},
	} {
		if status, _ := k.send("POST", k.url+"/store", "x", headers...); status != 403 {
			t.Errorf("with the headers %q: %d", headers, status)
		}
	}
	k.refuses("/mutable/get", `{"key":`, 400, "JSON")
	k.refuses("/mutable/set", `{"key":"k","value":null}`, 400, "null")
	k.refuses("/loadFile", `{"fileKey":{"sha1":"abc"}}`, 400, "40 hex")
	k.refuses("/createSignedFileUploadUrl", `{}`, 400, "store_file")

	for _, content := range []string{"", "hello\n"} {
		k.expect("/store", content, fmt.Sprintf(`{"success":true,"error":null,"sha1":%q,"manifestSha1":null}`, hashOfText(content)))
		if got := k.read(k.pathOf(hashOfText(content))); got != content {
			t.Errorf("the store has %q", got)
		}
	}
	// This is how Python's requests 2.28 sends an empty file.
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(k.url, "http://"))
	ok(t, err)
	defer conn.Close()
	ok(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = fmt.Fprintf(conn, "POST /store HTTP/1.1\r\nHost: localhost\r\nKACHERY-CLIENT-AUTH-CODE: %s\r\nContent-Length: 0\r\nTransfer-Encoding: chunked\r\n\r\n", k.code)
	ok(t, err)
	if reply, err := bufio.NewReader(conn).ReadString('}'); !strings.Contains(reply, hashOfText("")) {
		t.Errorf("an empty file with no last chunk: %q, %v", reply, err)
	}
	ok(t, conn.Close())
	k.expect("/downloadFileData", `{"startByte":1,"endByte":4,"fileKey":`+keyOfText("hello\n")+`}`, "ell")

	path := newFile(t, 1, 1000)
	content := k.read(path)
	request, mtime := linking(t, path)
	k.refuses("/linkFile", strings.Replace(request, `"mtime":`, `"mtime":1`, 1), 400, "mtime")
	k.post("/linkFile", request)
	want = fmt.Sprintf(`{"path":%q,"manifestSha1":null,"stat":{"size":1000,"mtime":%s}}`, path, mtime)
	if got := k.read(k.pathOf(hashOfText(content)) + ".link"); got != want {
		t.Errorf("the link is %s, want %s", got, want)
	}
	if _, err := os.Stat(k.pathOf(hashOfText(content))); err == nil {
		t.Error("a linked file was copied")
	}
	k.post("/store", content)
	ok(t, os.Remove(path))
	if k.read(k.pathOf(hashOfText(content))) != content {
		t.Error("storing a linked file did not copy it")
	}

	k.expect("/mutable/set", `{"key":{"a":1,"b":2},"value":[9007199254740993,"é<"]}`, `{"success":true}`)
	k.expect("/mutable/set", `{"key":{"a":1,"b":2},"value":0,"update":false}`, `{"success":false}`)
	feed := kacheryReply[struct{ FeedID string }](k, "/feed/createFeed", `{}`).FeedID
	secret := fmt.Sprintf(`{"key":{"type":"feedConfig","feedId":%q},"value":1}`, feed)
	k.refuses("/mutable/set", secret, 403, "secrets")
	k.expect("/mutable/get", secret, `{"success":true,"found":false,"value":""}`)

	code := k.code
	ok(t, k.Stop())
	k.start("")
	if k.code != code {
		t.Error("a restart changed the auth code, which clients keep for a minute")
	}
	k.expect("/feed/getFeedInfo", fmt.Sprintf(`{"feedId":%q}`, feed), `{"success":true,"isWriteable":true}`)
	k.expect("/mutable/get", `{"key":{"b":2.0,"a":1}}`, `{"success":true,"found":true,"value":[9007199254740993,"é<"]}`)
	k.expect("/mutable/delete", `{"key":{"b":2,"a":1}}`, `{"success":true}`)
	k.expect("/mutable/delete", `{"key":{"b":2,"a":1}}`, `{"success":false}`)

	ok(t, k.Stop())
	fails(t, k.Node, 2, "loopback only", "run", "--listen", "/ip4/127.0.0.1/tcp/0", "--kachery-api", "0.0.0.0:0")
}

func TestKacheryFilesCrossTheChannel(t *testing.T) {
	provider, member := newKacheryLab(t)
	pattern := make([]byte, 251)
	for i := range pattern {
		pattern[i] = byte(i)
	}
	big := string(bytes.Repeat(pattern, 45_000_000/251+1)[:45_000_000])
	const hash, manifest = "8e12edcc069e037537287d2aae72d2dae90e3dec", "1b6c18a87eadc48ba2ca14b00b0bf7555b917189"
	provider.expect("/store", big, `{"success":true,"error":null,"sha1":"`+hash+`","manifestSha1":"`+manifest+`"}`)
	member.loads(`{"sha1":"`+manifest+`"}`, provider.read(provider.pathOf(manifest)))
	chunk := func(content string, start, end int) string {
		return fmt.Sprintf(`{"sha1":%q,"chunkOf":{"fileKey":{"sha1":%q},"startByte":%d,"endByte":%d}}`, hashOfText(content), hash, start, end)
	}
	for _, r := range [][2]int{{40_000_000, 45_000_000}, {10_000_000, 10_000_100}, {0, 100}} {
		member.loads(chunk(big[r[0]:r[1]], r[0], r[1]), big[r[0]:r[1]])
	}
	if held := bytesUnder(filepath.Join(member.Home, "sha1")); held > 6_000_000 {
		t.Errorf("ranges brought %d bytes", held)
	}
	if _, failure := member.load(chunk("other", 7, 12)); !strings.Contains(failure, "do not have the SHA-1") {
		t.Errorf("a chunk with a wrong hash: %q", failure)
	}
	if _, failure := member.load(keyOfText("nowhere")); failure == "" {
		t.Error("an unknown file was loaded")
	}
	member.loads(`{"sha1":"`+hash+`","manifestSha1":"fac38e1578dd211de60e869d6886fc46cd2bcc19"}`, big)

	path := newFile(t, 2, 1000)
	request, _ := linking(t, path)
	member.post("/linkFile", request)
	provider.loads(keyOfText(member.read(path)), member.read(path))
	getsBack(t, provider.Node, hashOfText(member.read(path)), path)

	// A store outlasts a channel that is down, and a restart.
	ok(t, provider.Stop())
	member.post("/store", "stored meanwhile")
	member.Kill()
	provider.start("")
	member.start("")
	awaitHolders(t, member.Node, hashOfText("stored meanwhile"), 1)
	ok(t, data.Same(member.pathOf(hashOfText("stored meanwhile")), provider.pathOf(hashOfText("stored meanwhile"))))

	// In two channels, the node guesses neither.
	must(t, provider.Node, "channel", "create", "other")
	provider.post("/store", "for no one")
	if f := result[client.File](t, provider.Node, "stat", hashOfText("for no one")); len(f.Holders) != 0 {
		t.Errorf("it went to %v", f.Holders)
	}
	ok(t, provider.Stop())
	provider.start("kachery-channel = 'lab'")
	provider.post("/store", "for the lab")
	awaitHolders(t, member.Node, hashOfText("for the lab"), 1)
}
