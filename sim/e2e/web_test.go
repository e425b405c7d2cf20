package e2e

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// gateway is a running node that serves HTTP.
type gateway struct {
	*proc.Node
	url string
}

func newGateway(t *testing.T, flags ...string) *gateway {
	t.Helper()
	g := &gateway{Node: newHome(t)}
	g.Flags = append([]string{"--gateway", "127.0.0.1:0"}, flags...)
	g.start(t)
	return g
}

func (g *gateway) start(t *testing.T) {
	t.Helper()
	ok(t, g.Start(t.Context()))
	g.url = result[client.Status](t, g.Node, "status").Gateway
}

func (g *gateway) cache(t *testing.T) client.GatewayCache {
	t.Helper()
	return result[client.Status](t, g.Node, "status").GatewayCache
}

// web follows no redirect, and uses no proxy.
var web = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// begin sends a GET, or with "HEAD " before the URL that, with headers such as "Range: bytes=0-1".
func begin(t *testing.T, url string, headers ...string) *http.Response {
	t.Helper()
	method := http.MethodGet
	if before, after, cut := strings.Cut(url, " "); cut {
		method, url = before, after
	}
	r, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	ok(t, err)
	for _, header := range headers {
		if key, value, _ := strings.Cut(header, ": "); key == "Host" {
			r.Host = value
		} else {
			r.Header.Add(key, value)
		}
	}
	resp, err := web.Do(r)
	ok(t, err)
	t.Cleanup(func() { _ = resp.Body.Close() })
	return resp
}

// reply is a whole response.
type reply struct {
	*http.Response
	t    *testing.T
	body string
}

func ask(t *testing.T, url string, headers ...string) reply {
	t.Helper()
	resp := begin(t, url, headers...)
	body, err := io.ReadAll(resp.Body)
	ok(t, err)
	return reply{resp, t, string(body)}
}

// is checks the status and some headers.
func (r reply) is(status int, headers ...string) reply {
	r.t.Helper()
	if r.StatusCode != status {
		r.t.Errorf("%s %s: %s, want %d: %.200q", r.Request.Method, r.Request.URL, r.Status, status, r.body)
	}
	for _, header := range headers {
		if key, want, _ := strings.Cut(header, ": "); r.Header.Get(key) != want {
			r.t.Errorf("%s: %s is %q, want %q", r.Request.URL, key, r.Header.Get(key), want)
		}
	}
	return r
}

func (r reply) says(want string) {
	r.t.Helper()
	if r.body != want {
		r.t.Errorf("%s gave %d bytes, %.100q; want %d, %.100q", r.Request.URL, len(r.body), r.body, len(want), want)
	}
}

func (r reply) mentions(words string) {
	r.t.Helper()
	if !strings.Contains(r.body, words) {
		r.t.Errorf("%s gave %.300q, without %q", r.Request.URL, r.body, words)
	}
}

// folderOf makes a folder from names and contents, in turn.
func folderOf(t *testing.T, files ...string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "folder")
	for i := 0; i < len(files); i += 2 {
		path := filepath.Join(dir, files[i])
		ok(t, os.MkdirAll(filepath.Dir(path), 0o755))
		ok(t, os.WriteFile(path, []byte(files[i+1]), 0o644))
	}
	return dir
}

func contentOf(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	ok(t, err)
	return string(content)
}
