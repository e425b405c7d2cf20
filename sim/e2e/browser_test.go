package e2e

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/surety-store/surety/client"
)

var browser = flag.String("browser", "", "Chromium's program, for the tests that need a browser")

// A page says what it found by setting window.found.
const (
	sitePage = `<!doctype html><meta charset=utf-8><link rel=stylesheet href=style.css><h1>Wiki</h1><img src=img/dot.svg>
<script type=module src=app.js></script>`
	siteScript = `await new Promise(done => document.readyState == "complete" ? done() : addEventListener("load", done));
let storage = "own";
try { localStorage.diary = "secret"; document.cookie = "diary=secret" } catch { storage = "none" }
const range = await fetch("data.txt", {headers: {Range: "bytes=2-4"}});
window.found = {storage, colour: getComputedStyle(document.querySelector("h1")).color, image: "" + document.images[0].naturalWidth,
	range: await range.text() + " " + range.headers.get("Content-Range")};`

	// hostilePage reports each thing that it could reach. Its own file shows that its ways work.
	hostilePage = `<!doctype html><body><script type=module>
const {api, gateway, wiki} = Object.fromEntries(new URLSearchParams(location.hash.slice(1))), found = {};
const attempt = async (what, way) => { try { const got = await way(); if (got) found[what] = "" + got } catch {} };
const read = async (url, options) => { const r = await fetch(url, options); return r.ok && r.text() };
const load = (tag, src) => new Promise(done =>
	document.body.append(Object.assign(document.createElement(tag), {src, onload() { done(this) }, onerror() { done() }})));
const pass = location.pathname.startsWith("/link/") ? location.pathname.split("/")[2] : "";
await attempt("own file", () => read("own.txt"));
await attempt("storage", () => localStorage.diary);
await attempt("cookie", () => document.cookie);
await attempt("api", () => read(api + "/v1/status", {credentials: "include"}));
await attempt("api with its link", () => read(api + "/v1/status", {headers: {Authorization: "Bearer " + pass}}));
await attempt("api by a form", () => fetch(api + "/v1/settings", {method: "POST", mode: "no-cors", body: '{"key":"replicas","value":"1"}'}).then(() => ""));
await attempt("api at the gateway", () => read(gateway + "/v1/status"));
await attempt("frame", async () => (await load("iframe", wiki)).contentWindow.localStorage.diary);
await attempt("frame's page", async () => (await load("iframe", gateway + "/service/wiki/")).contentDocument.body.innerText);
if (pass) {
	await attempt("file", () => read(gateway + "/service/wiki/data.txt", {credentials: "include"}));
	await attempt("file by a relative path", () => read("../wiki/data.txt"));
	await attempt("file by an escaped path", () => read("..%2Fwiki/data.txt"));
	await attempt("file with its link as a token", () => read(gateway + "/service/wiki/data.txt", {headers: {Authorization: "Bearer " + pass}}));
	await attempt("image", async () => (await load("img", gateway + "/service/wiki/img/dot.svg")).naturalWidth);
	await attempt("referrer", () => document.referrer);
}
window.found = found;
</script>`
)

func newTab(t *testing.T) context.Context {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(*browser), chromedp.UserDataDir(t.TempDir()),
		chromedp.WSURLReadTimeout(3*time.Minute), chromedp.DisableGPU, chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Context()), 10*time.Minute)
	ctx, quit := chromedp.NewExecAllocator(ctx, options...)
	tab, _ := chromedp.NewContext(ctx)
	t.Cleanup(func() {
		_ = chromedp.Cancel(tab) // a browser that is asked to close leaves its folder in peace
		quit()
		cancel()
	})
	return tab
}

// await returns an expression's value in the page, once it has one.
func await[T any](t *testing.T, tab context.Context, expression string) T {
	t.Helper()
	var value *T
	eventually(t, "the page has "+expression, func() bool {
		value, _ = chromedp.Run(tab, chromedp.Evaluate[*T](expression+" ?? null")) // it fails while the page changes processes
		return value != nil
	})
	return *value
}

func TestBrowser(t *testing.T) {
	if *browser == "" {
		t.Skip("it needs -browser PATH; see `make test-clients`")
	}
	t.Parallel()
	g := newGateway(t)
	must(t, g.Node, "channel", "create", "lab")
	must(t, g.Node, "publish", folderOf(t, "index.html", sitePage, "app.js", siteScript, "style.css", "h1 { color: rgb(1, 2, 3) }", "data.txt", "abcdefg",
		"img/dot.svg", `<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>`), "wiki")
	evil := result[client.File](t, g.Node, "publish", folderOf(t, "index.html", hostilePage, "own.txt", "mine", "list/"+oddName, ""), "evil")
	tab := newTab(t)
	visit := func(url string, want map[string]string) {
		t.Helper()
		ok(t, chromedp.Do(tab, chromedp.Navigate("about:blank"), chromedp.Navigate(url)))
		if found := await[map[string]string](t, tab, "window.found"); !maps.Equal(found, want) {
			t.Errorf("%s found %q, want %q", url, found, want)
		}
	}
	site := func(storage string) map[string]string {
		return map[string]string{"storage": storage, "colour": "rgb(1, 2, 3)", "image": "7", "range": "cde bytes 2-4/7"}
	}
	link := func(what string) string { return result[client.Link](t, g.Node, "link", what).URL }
	host := func(service string) string { return strings.Replace(g.url, "127.0.0.1", service+".localhost", 1) + "/" }
	aims := fmt.Sprintf("#api=%s&gateway=%s&wiki=%s", result[client.Status](t, g.Node, "status").API, g.url, host("wiki"))
	onlyItsOwn := map[string]string{"own file": "mine"}

	visit(link("wiki:/"), site("none"))
	visit(link("evil:/")+aims, onlyItsOwn)

	must(t, g.Node, "channel", "set", "public-reads", "true")
	visit(g.url+"/service/wiki", site("none"))
	visit(host("wiki"), site("own"))
	for _, url := range []string{host("evil"), g.url + "/service/evil/", g.url + "/ipfs/" + evil.CID + "/"} {
		visit(url+aims, onlyItsOwn)
	}
	if replicas := result[map[string]string](t, g.Node, "channel", "settings")["replicas"]; replicas != "3" {
		t.Errorf("a page has set replicas to %q", replicas)
	}

	ok(t, chromedp.Do(tab, chromedp.Navigate(g.url+"/service/evil/list/")))
	listed := await[[]string](t, tab, `[...document.querySelectorAll("img, a[href*='/list/%3C']")].map(e => e.textContent)`)
	if len(listed) != 1 || listed[0] != oddName {
		t.Errorf("the listing shows %q", listed)
	}

	feed := result[client.Feed](t, g.Node, "feed", "create", "news")
	follow := fmt.Sprintf(`void (new EventSource("/feed/%s").onmessage = e => window.found = e.lastEventId + " " + e.data)`, feed.ID)
	ok(t, chromedp.Do(tab, chromedp.Evaluate[chromedp.Void](follow)))
	(&webLab{holder: g, feed: feed.ID}).append(t, `{"a":1}`)
	if event := await[string](t, tab, "window.found"); event != `0 {"a":1}` {
		t.Errorf("the page heard %q", event)
	}
}
