package e2e

import (
	"bufio"
	"crypto/sha1"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
)

const (
	forever     = "Cache-Control: public, max-age=29030400, immutable"
	uncached    = "Cache-Control: no-store"
	unknownSHA1 = "/sha1/00112233445566778899aabbccddeeff00112233"
	unknownCID  = "/ipfs/bafkreiaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"
	oddName     = `<img src=x onerror="a">'&é #?%.txt`
)

func sha1Of(content string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(content))) }

// webLab is a provider that holds some content and a member that holds none, each with a gateway.
type webLab struct {
	holder, member *gateway
	file, tree     client.File
	bytes          string
	feed           string
}

func TestGateway(t *testing.T) {
	t.Parallel()
	l := &webLab{holder: newGateway(t), member: newGateway(t)}
	ask(t, l.holder.url+unknownSHA1).is(401)
	must(t, l.holder.Node, "channel", "create", "lab")
	ok(t, l.holder.Admit(t.Context(), l.member.Node, "member"))
	path := newFile(t, 1, 20_000_000+mib)
	l.bytes, l.file = contentOf(t, path), result[client.File](t, l.holder.Node, "put", path)
	l.tree = result[client.File](t, l.holder.Node, "put", folderOf(t,
		"site/index.html", "<h1>one</h1>", "site/app.js", "let a", "odd/"+oddName, "odd", "odd/picture", "\x89PNG\r\n\x1a\n", "empty", ""))
	l.feed = result[client.Feed](t, l.holder.Node, "feed", "create", "log").ID
	l.append(t, `{"n":0}`, `"one"`)

	t.Run("private", l.private)
	must(t, l.holder.Node, "channel", "set", "public-reads", "true")
	for name, g := range map[string]*gateway{"held": l.holder, "fetched": l.member} {
		t.Run(name, func(t *testing.T) {
			l.files(t, g)
			l.ranges(t, g)
			l.trees(t, g)
		})
	}
	t.Run("names", l.names)
	t.Run("feeds", l.feeds)
	t.Run("off the channel", l.offChannel)
}

func (l *webLab) append(t *testing.T, messages ...string) {
	t.Helper()
	if o := l.holder.Run(t.Context(), strings.NewReader(strings.Join(messages, "\n")), "feed", "append", "feed://"+l.feed); o.Code != 0 {
		t.Fatal(o.Stderr)
	}
}

func (l *webLab) private(t *testing.T) {
	g, file, tree := l.member, "/sha1/"+l.file.SHA1, "/ipfs/"+l.tree.CID
	for _, path := range []string{file, tree + "/", tree + "?format=car", unknownSHA1, unknownCID, "/sha1/nonsense", "/service/none", "/feed/" + l.feed} {
		ask(t, g.url+path).is(401, uncached, "Www-Authenticate: Bearer")
	}
	ask(t, "OPTIONS "+g.url+file).is(200, "Access-Control-Allow-Origin: *")

	token := result[client.Token](t, g.Node, "token").Token
	bearer, private := "Authorization: Bearer "+token, []string{"Cache-Control: private, max-age=29030400, immutable", "Vary: Accept, Authorization"}
	for _, g := range []*gateway{l.holder, l.member} {
		ask(t, g.url+tree+"/site/app.js", bearer).is(200, private...).says("let a")
		ask(t, g.url+tree+"?format=raw", bearer).is(200, private...)
		ask(t, g.url+unknownSHA1, bearer).is(404)
		ask(t, g.url+"/link/"+token+file).is(401)
		ask(t, g.url+file, "Authorization: Bearer "+contentOf(t, filepath.Join(g.Home, "api.token"))[:32]).is(401)
	}

	link := result[client.Link](t, g.Node, "link", l.file.URI)
	ask(t, link.URL).is(200).says(l.bytes)
	ask(t, "HEAD "+l.holder.url+link.Path).is(200)
	pass := strings.Split(link.Path, "/")[2]
	ask(t, g.url+"/link/"+pass+"/sha1/"+sha1Of("odd")).is(401)
	ask(t, g.url+file, "Authorization: Bearer "+pass).is(401)
	for i := 0; i < len(pass); i += 7 { // through its version, account, expiry, depth and signature
		other := map[bool]string{true: "B", false: "A"}[pass[i] == 'A']
		ask(t, g.url+"/link/"+pass[:i]+other+pass[i+1:]+file).is(401)
	}

	site := strings.TrimSpace(must(t, g.Node, "link", "ipfs://"+l.tree.CID+"/site", "--gateway", l.holder.url+"/"))
	ask(t, site).is(301, "Location: "+strings.TrimPrefix(site, l.holder.url)+"/")
	ask(t, site+"/").is(200, "Referrer-Policy: no-referrer").says("<h1>one</h1>")
	ask(t, site+"/app.js").is(200)
	ask(t, strings.TrimSuffix(site, "site")+"empty").is(401)
	ask(t, site+"/../empty").is(400)
	ask(t, site+"/%2e%2e%2Fempty").is(400)
	ask(t, site+"?format=car").is(401)
	ask(t, site+"/none", "Accept: application/vnd.ipld.CAR").is(401)
	feed := result[client.Link](t, g.Node, "link", "feed://"+l.feed)
	ask(t, feed.URL+"?from=1").is(200).says("\"one\"\n")

	brief := result[client.Link](t, g.Node, "link", l.file.URI, "--expires", "1s")
	eventually(t, "the link expires", func() bool { return ask(t, "HEAD "+brief.URL).StatusCode == 401 })
	ask(t, brief.URL).mentions("expired")
	fails(t, g.Node, 3, "knows", "link", "sha1:/"+strings.TrimPrefix(unknownSHA1, "/sha1"))
	fails(t, g.Node, 2, "days", "link", l.file.URI, "--expires", "4000d")

	// What a member signed ends with its permission, also a download that has begun.
	begun := begin(t, l.holder.url+link.Path)
	must(t, l.holder.Node, "members", "revoke", g.ID, "request-files")
	if n, err := io.Copy(io.Discard, begun.Body); err == nil {
		t.Errorf("a revoked link gave %d bytes, and no error", n)
	}
	ask(t, l.holder.url+file, bearer).is(401)
	ask(t, l.holder.url+feed.Path).is(200)
	must(t, l.holder.Node, "members", "grant", g.ID, "request-files")
	ask(t, "HEAD "+g.url+link.Path).is(200)
}

func (l *webLab) files(t *testing.T, g *gateway) {
	url, tag := g.url+"/sha1/"+l.file.SHA1, `"`+l.file.SHA1+`"`
	whole := []string{forever, "Etag: " + tag, "Accept-Ranges: bytes", "Access-Control-Allow-Origin: *", fmt.Sprint("Content-Length: ", len(l.bytes))}
	ask(t, url).is(200, whole...).says(l.bytes)
	ask(t, "HEAD "+url).is(200, whole...).is(200, `Content-Disposition: inline; filename="data.bin"; filename*=UTF-8''data.bin`).says("")
	ask(t, g.url+"/ipfs/"+l.file.CID).is(200, forever).says(l.bytes)
	ask(t, "HEAD "+g.url+"/sha1/"+strings.ToUpper(l.file.SHA1)+"/a.json").is(200, "Content-Type: application/json")
	ask(t, "HEAD "+url+"?download=true&filename=a%22%0D%0Ab:%20%C3%A9").
		is(200, `Content-Disposition: attachment; filename="a___b: _"; filename*=UTF-8''a%22%0D%0Ab%3A%20%C3%A9`)

	ask(t, url, `If-None-Match: "other", W/`+tag).is(304, forever, "Etag: "+tag, "Content-Security-Policy: ").says("")
	ask(t, url, `If-Match: "other"`).is(412, uncached)
	ask(t, "HEAD "+url, "If-Match: "+tag, `If-None-Match: "other"`).is(200)

	// A page, a manifest and a file in a tree have names that are on no ledger.
	page := l.bytes[20_000_000:]
	ask(t, g.url+"/sha1/"+sha1Of(page), "Range: bytes=1-").is(206).says(page[1:])
	_, manifest, _ := strings.Cut(l.file.URI, "?manifest=")
	ask(t, g.url+"/sha1/"+manifest).is(200).mentions(sha1Of(page))
	ask(t, g.url+"/sha1/"+sha1Of("odd")).is(200).says("odd")

	ask(t, "HEAD "+url, "Cache-Control: only-if-cached").is(200)
	ask(t, g.url+unknownSHA1, "Cache-Control: only-if-cached").is(412)
	ask(t, g.url+unknownSHA1).is(404, uncached)
	ask(t, g.url+unknownCID).is(404, uncached)
	ask(t, g.url+"/sha1/xyz").is(400).mentions("40 hex digits")
	ask(t, g.url+"/ipfs/xyz").is(400).mentions("not a CID")
	ask(t, "POST "+url).is(405)
	for _, path := range []string{"/v1/status", "/openapi.json", "/debug/pprof/", "/ipns/example.org"} {
		ask(t, g.url+path).is(404)
	}
}

func (l *webLab) ranges(t *testing.T, g *gateway) {
	size := len(l.bytes)
	for path, tag := range map[string]string{"/sha1/" + l.file.SHA1: l.file.SHA1, "/ipfs/" + l.file.CID: l.file.CID} {
		url := g.url + path
		ask(t, url, "Range: bytes=1048570-3145730").is(206, fmt.Sprint("Content-Range: bytes 1048570-3145730/", size)).says(l.bytes[1048570:3145731])
		ask(t, url, "Range: bytes=-10", `If-Range: "`+tag+`"`).is(206).says(l.bytes[size-10:])
		ask(t, "HEAD "+url, "Range: bytes=-10", `If-Range: "other"`).is(200)
		ask(t, url, fmt.Sprint("Range: bytes=", size, "-")).is(416, uncached, fmt.Sprint("Content-Range: bytes */", size))

		r := ask(t, url, "Range: bytes=5000000-6100000,0-3,-2").is(206)
		_, params, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
		ok(t, err)
		parts := multipart.NewReader(strings.NewReader(r.body), params["boundary"])
		for _, want := range [][2]int{{5000000, 6100000}, {0, 3}, {size - 2, size - 1}} {
			part, err := parts.NextPart()
			ok(t, err)
			got, err := io.ReadAll(part)
			if at := part.Header.Get("Content-Range"); err != nil || string(got) != l.bytes[want[0]:want[1]+1] || at != fmt.Sprintf("bytes %d-%d/%d", want[0], want[1], size) {
				t.Errorf("the part %q is not bytes %v: %v", at, want, err)
			}
		}
		if _, err := parts.NextPart(); err != io.EOF {
			t.Errorf("after the last part: %v", err)
		}
	}
}

func (l *webLab) trees(t *testing.T, g *gateway) {
	root := g.url + "/ipfs/" + l.tree.CID
	ask(t, root+"/site?a=b").is(301, "Location: /ipfs/"+l.tree.CID+"/site/?a=b")
	ask(t, root+"/site/").is(200, "Content-Type: text/html", forever).says("<h1>one</h1>")
	ask(t, root+"/site/app.js").is(200, "Content-Type: text/javascript; charset=utf-8")
	ask(t, root+"/odd/picture").is(200, "Content-Type: image/png")
	ask(t, root+"/empty").is(200, "Content-Length: 0")
	ask(t, root+"/site/none").is(404, uncached)
	ask(t, root+"/empty/none").is(404)

	listing := ask(t, root+"/odd/").is(200)
	if listing.mentions("&lt;img src=x"); strings.Contains(listing.body, "<img src=x") {
		t.Error("a file's name is markup in its folder's listing")
	}
	ask(t, root+"/odd/%3Cimg%20src=x%20onerror=%22a%22%3E'&%C3%A9%20%23%3F%25.txt").is(200).says("odd")

	for _, f := range []client.File{l.tree, l.file} {
		car := ask(t, g.url+"/ipfs/"+f.CID, "Accept: application/vnd.ipld.car").is(200, forever)
		fresh := newHome(t)
		if o := fresh.Run(t.Context(), strings.NewReader(car.body), "put", "--local", "--car", "--json", "-"); !strings.Contains(o.Stdout, f.CID) {
			t.Errorf("the CAR of %s imports as %s%s", f.CID, o.Stdout, o.Stderr)
		}
	}
}

func (l *webLab) names(t *testing.T) {
	g := l.member
	version := func(n string) string { return folderOf(t, "index.html", "page "+n, "v/"+n+".css", n) }
	ask(t, g.url+"/service/docs/").is(404, uncached)
	must(t, l.holder.Node, "publish", version("1"), "docs")
	must(t, l.holder.Node, "publish", l.file.URI, "docs:/v/scan.json")
	ask(t, g.url+"/service/docs").is(301, "Location: /service/docs/")
	first := ask(t, g.url+"/service/docs/").is(200, "Cache-Control: public, no-cache")
	first.says("page 1")
	ask(t, g.url+"/service/docs/v/scan.json", "Range: bytes=-3").is(206, "Content-Type: application/json").says(l.bytes[len(l.bytes)-3:])
	ask(t, g.url+"/service/docs/v/").is(200, "Cache-Control: public, no-cache").mentions(`"/service/docs/v/1.css"`)
	ask(t, g.url+"/service/docs/", "If-None-Match: "+first.Header.Get("Etag")).is(304)
	ask(t, g.url+"/v", "Host: docs.localhost").is(301, "Location: /v/")
	ask(t, g.url+"/v/1.css", "Host: docs.localhost").is(200).says("1")
	ask(t, g.url+"/sha1/"+l.file.SHA1, "Host: docs.localhost").is(404)

	// While a site is replaced, every answer is one version or the other.
	replaced := make(chan struct{})
	go func(dir string) {
		defer close(replaced)
		if o := l.holder.Run(t.Context(), nil, "publish", dir, "docs"); o.Code != 0 {
			t.Error(o.Stderr)
		}
	}(version("2"))
	for page := "page 1"; page == "page 1" && !t.Failed(); {
		page = ask(t, g.url+"/service/docs/").is(200).body
	}
	<-replaced
	ask(t, g.url+"/service/docs/", "If-None-Match: "+first.Header.Get("Etag")).is(200).says("page 2")
	ask(t, g.url+"/service/docs/v/1.css").is(404)
	ask(t, g.url+"/service/docs/v/2.css").is(200)
}

func (l *webLab) feeds(t *testing.T) {
	url := l.member.url + "/feed/" + l.feed
	ask(t, url).is(200, "Content-Type: application/x-ndjson", uncached).says("{\"n\":0}\n\"one\"\n")
	ask(t, url+"?limit=1").says("{\"n\":0}\n")
	ask(t, url+"/other").is(200).says("")
	ask(t, url+"?from=-1").is(400)
	ask(t, l.member.url+"/feed/"+strings.Repeat("0", 64)).is(404)

	ask(t, url+"?follow&limit=1").is(200, "Content-Type: text/event-stream").says("id: 0\ndata: {\"n\":0}\n\n")

	// More follow than a holder would let one node have streams.
	var crowd []*http.Response
	for range 150 {
		crowd = append(crowd, begin(t, url+"?follow&from=2&limit=1"))
	}
	events := begin(t, url, "Accept: text/event-stream", "Last-Event-ID: 0")
	lines := bufio.NewScanner(events.Body)
	expect := func(want ...string) {
		t.Helper()
		for _, line := range want {
			for lines.Scan() && (lines.Text() == "" || lines.Text() == ":") {
			}
			if lines.Text() != line {
				t.Fatalf("the stream has %q, want %q: %v", lines.Text(), line, lines.Err())
			}
		}
	}
	expect("id: 1", `data: "one"`)
	l.append(t, `["two\n"]`)
	expect("id: 2", `data: ["two\n"]`)
	for _, follower := range crowd {
		if got, err := io.ReadAll(follower.Body); err != nil || !strings.HasSuffix(string(got), "id: 2\ndata: [\"two\\n\"]\n\n") {
			t.Fatalf("a follower got %q: %v", got, err)
		}
	}
}

func (l *webLab) offChannel(t *testing.T) {
	g := l.member
	local := result[client.File](t, g.Node, "put", "--local", folderOf(t, "a", "on this machine only"))
	ask(t, g.url+"/ipfs/"+local.CID+"/a").is(404)
	ask(t, g.url+"/sha1/"+sha1Of("on this machine only")).is(404)

	// A second channel stays private beside a public one, and a token is for one channel.
	must(t, g.Node, "channel", "create", "home")
	secret := "/sha1/" + result[client.File](t, g.Node, "put", "--channel", "home", newFile(t, 2, 100)).SHA1
	ask(t, g.url+secret).is(404)
	for channel, status := range map[string]int{"lab": 404, "home": 200} {
		ask(t, g.url+secret, "Authorization: Bearer "+result[client.Token](t, g.Node, "token", "--channel", channel).Token).is(status)
	}

	must(t, l.holder.Node, "channel", "set", "public-reads", "false")
	ask(t, l.holder.url+"/sha1/"+l.file.SHA1).is(401)
}

func TestGatewayTLS(t *testing.T) {
	t.Parallel()
	// The standard library's certificate is for 127.0.0.1.
	sample := httptest.NewTLSServer(nil)
	sample.Close()
	key, err := x509.MarshalPKCS8PrivateKey(sample.TLS.Certificates[0].PrivateKey)
	ok(t, err)
	cert := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: sample.Certificate().Raw}))
	both := "\ufeff" + strings.ReplaceAll(cert+string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})), "\n", " \r\n  ")
	dir := folderOf(t, "cert.pem", cert, "both.pem", both)

	run := []string{"run", "--listen", "/ip4/127.0.0.1/tcp/0", "--gateway"}
	idle := newHome(t)
	fails(t, idle, 2, "--gateway-key", append(run, ":0", "--gateway-cert", filepath.Join(dir, "cert.pem"))...)
	fails(t, idle, 2, "like 127.0.0.1:8080", append(run, "8080")...)

	g := newGateway(t, "--gateway-cert", filepath.Join(dir, "both.pem"), "--gateway-url", "https://files.example.org/lab/")
	must(t, g.Node, "channel", "create", "lab")
	path := newFile(t, 3, 3*mib)
	link := result[client.Link](t, g.Node, "link", result[client.File](t, g.Node, "put", path).URI)
	if link.URL != "https://files.example.org/lab"+link.Path {
		t.Errorf("the link is %s", link.URL)
	}
	ok(t, os.Remove(filepath.Join(dir, "both.pem"))) // as in the middle of a renewal
	roots := x509.NewCertPool()
	roots.AddCert(sample.Certificate())
	secure := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}}
	defer secure.CloseIdleConnections()
	resp, err := secure.Get(g.url + link.Path)
	ok(t, err)
	defer resp.Body.Close()
	if got, err := io.ReadAll(resp.Body); err != nil || resp.ProtoMajor != 2 || string(got) != contentOf(t, path) {
		t.Errorf("%s over %s gave %d bytes: %v", resp.Status, resp.Proto, len(got), err)
	}
}
