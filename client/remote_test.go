package client

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/wire"
)

func TestGateways(t *testing.T) {
	holders := []wire.Holder{
		{Node: "a", URL: "http://a", Rate: 1}, {Node: "none", Rate: 1}, {Node: "b", URL: "https://b", Rate: 2},
		{Node: "c", URL: "https://c", Rate: 2}, {Node: "odd", URL: "https://odd/?", Rate: 3},
	}
	for _, c := range []struct {
		given, node string
		want        []string
	}{
		{"http://given", "x", []string{"http://a", "https://b", "https://c", "http://given"}},
		{"https://given", "x", []string{"https://b", "https://c", "https://given"}},
		{"http://given", "c", []string{"http://a", "http://given", "https://b"}},
		{"http://given", "none", []string{"http://given", "http://a", "https://b", "https://c"}},
	} {
		if got := gateways(c.given, wire.Terms[Quote]{Holders: holders, Node: c.node}); !slices.Equal(got, c.want) {
			t.Errorf("%+v gave %v", c, got)
		}
	}
}

// flakyGateway breaks each connection once it has taken a megabyte.
type flakyGateway struct {
	mu   sync.Mutex
	kept bytes.Buffer
	cid  string
}

func (g *flakyGateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	g.mu.Lock()
	defer g.mu.Unlock()
	have := strconv.Itoa(g.kept.Len())
	if w.Header().Set(wire.OffsetHeader, have); r.Method == http.MethodHead {
		return
	} else if r.Header.Get(wire.OffsetHeader) != have {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	if _, err := io.CopyN(&g.kept, r.Body, 1e6); !errors.Is(err, io.EOF) {
		panic(http.ErrAbortHandler)
	}
	_ = json.NewEncoder(w).Encode(wire.Stored{CID: g.cid})
}

func TestSendResumes(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	if err := os.WriteFile(path, bytes.Repeat([]byte("0123456"), 400_000), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, in := range []string{path, dir} {
		g := &flakyGateway{}
		server := httptest.NewServer(g)
		defer server.Close()
		r, _ := newRemote(server.URL, ed25519.PrivateKey{})
		c, err := r.load(t.Context(), Input{Path: in}, PutOptions{})
		if err != nil {
			t.Fatal(err)
		}
		defer c.close()
		g.cid = c.Object.CID.String()
		var want bytes.Buffer
		u := &remoteUpload{cargo: c, remote: r}
		if _, err = u.send(t.Context(), "token", false); errors.Join(err, c.write(t.Context(), &want, 0)) != nil || !bytes.Equal(g.kept.Bytes(), want.Bytes()) {
			t.Errorf("%s: the gateway got %d of %d bytes: %v", in, g.kept.Len(), want.Len(), err)
		}

		g.kept.Reset()
		if err := os.Truncate(path, c.Object.Size-1); err != nil {
			t.Fatal(err)
		}
		if _, err = u.send(t.Context(), "token", false); err == nil || errors.Is(err, ErrUnavailable) {
			t.Errorf("%s: a file that has changed gave %v", in, err)
		}
	}
}

func TestPutRenews(t *testing.T) {
	var commits atomic.Int64
	mux := http.NewServeMux()
	mux.HandleFunc("GET /ledger", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(wire.Ledgers{Now: bond.TimeOf(time.Now()), Channels: []wire.Ledger{{}}})
	})
	mux.HandleFunc("POST /ledger/{id}/quote", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(wire.Terms[Quote]{Quote: Quote{Objects: 1}, MaxSeconds: 1})
	})
	mux.HandleFunc("POST /ledger/{id}/transactions", func(w http.ResponseWriter, _ *http.Request) {
		commits.Add(1)
		_ = json.NewEncoder(w).Encode(wire.Ledger{})
	})
	mux.HandleFunc("/upload/{cid}", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set(wire.OffsetHeader, "0")
		_, _ = io.Copy(io.Discard, r.Body)
		if r.Method == http.MethodPut && commits.Load() == 1 {
			<-r.Context().Done() // it outlasts the first token
		}
		_ = json.NewEncoder(w).Encode(wire.Stored{CID: r.PathValue("cid")})
	})
	server := httptest.NewServer(mux)
	defer server.Close()
	r, _ := newRemote(server.URL, ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if _, err := r.Put(ctx, Input{Stream: bytes.NewReader([]byte("slow"))}, PutOptions{}); err != nil || commits.Load() < 2 {
		t.Errorf("after %d commitments, Put gave %v", commits.Load(), err)
	}
}
