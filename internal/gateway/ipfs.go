package gateway

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/gateway"
	"github.com/prometheus/client_golang/prometheus"
)

// holdBack is how much of Boxo's response waits, so that an early failure is a status.
const holdBack = 64 << 10

// newIPFSHandler returns Boxo's path and trustless gateway, over the blocks of each request's content.
func newIPFSHandler() (http.Handler, error) {
	backend, err := gateway.NewBlocksBackend(blockservice.New(blockstore{}, nil))
	if err != nil {
		return nil, err
	}
	return gateway.NewHandler(gateway.Config{
		DeserializedResponses: true, NoDNSLink: true, DisableHTMLErrors: true,
		MaxRequestDuration: 365 * 24 * time.Hour, // a reader that stalls is cut off instead
		MetricsRegistry:    prometheus.NewRegistry(),
	}, backend), nil
}

// costOf returns the memory that Boxo takes for a request, while its reader is slow.
func costOf(x *exchange, listing bool) int64 {
	switch format := x.query.Get("format"); {
	case listing, format == "raw", format == "" && x.accepts("ipld.raw") && !x.accepts(","):
		return 1 << 20
	case format == "car", format == "" && x.accepts("ipld.car") && !x.accepts("tar"):
		return 3 << 20
	}
	return 12 << 20 // its reader of files keeps ten blocks ahead
}

// serveIPFS has Boxo answer for a path under the content, which may be known to be a folder to list.
func (s *Server) serveIPFS(x *exchange, c *content, path []string, listing bool) error {
	if err := s.clearForIPFS(x, c, path); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(x.r.Context())
	defer cancel()
	blocks := newRequestBlocks(c, !x.query.Has("entity-bytes"), s.memoryFor(x))
	defer blocks.close()
	if err := blocks.reserve(ctx, costOf(x, listing), listing); err != nil {
		return err
	}
	own := x.route.own()
	inner := strings.Join(append([]string{"", byCID, c.named.String()}, path...), "/")
	if x.route.slash {
		own, inner = own+"/", inner+"/"
	}
	// Boxo takes the content from the URL, and the links of its pages from RequestURI.
	r := x.r.Clone(context.WithValue(context.WithValue(ctx, blocksKey{}, blocks), gateway.OriginalPathKey, own))
	r.URL.Path, r.URL.RawPath, r.RequestURI = inner, "", own
	r.Header.Del("Cache-Control")
	w := &ipfsWriter{exchange: x, blocks: blocks}
	w.inside = x.grant.pass != nil && x.grant.pass.depth > len(x.route.segments)-len(path)
	s.ipfs.ServeHTTP(w, r)
	return w.finish()
}

// ipfsWriter keeps a response that breaks from ending as a whole one does, which Boxo's would.
type ipfsWriter struct {
	exchange *exchange
	blocks   *requestBlocks
	inside   bool // the request came by a link to a path inside the content
	failure  error
}

func (w *ipfsWriter) Header() http.Header { return w.exchange.w.Header() }

func (w *ipfsWriter) WriteHeader(status int) {
	if x := w.exchange; x.begun || len(x.held) > 0 {
		w.failure = errors.New("a second status was set")
	} else {
		x.status = status
	}
}

func (w *ipfsWriter) Write(p []byte) (n int, err error) {
	x := w.exchange
	if err := w.broken(); err != nil {
		return 0, err
	}
	if !x.begun && len(x.held)+len(p) <= holdBack {
		x.held = append(x.held, p...)
		return len(p), nil
	}
	w.settle()
	n, w.failure = x.Write(p)
	return n, w.failure
}

func (w *ipfsWriter) broken() error {
	switch err, text := w.blocks.failed(), w.Header().Get("X-Stream-Error"); {
	case w.inside && strings.HasPrefix(w.Header().Get("Content-Type"), "application/vnd.ipld.car"):
		return unauthorized("a CAR would show the folders above this link's path: get a link to the CID itself")
	case err != nil:
		return err
	case text != "" && w.failure == nil:
		return refusal{http.StatusUnprocessableEntity, text}
	}
	return w.failure
}

// settle says how the response may be cached, before it begins.
func (w *ipfsWriter) settle() {
	switch x, control := w.exchange, w.Header().Get("Cache-Control"); {
	case x.begun:
	case x.status >= http.StatusBadRequest:
		x.set("Cache-Control", "no-store")
	case x.route.segments[0] != byCID:
		x.cacheable(mutable)
	case control != "":
		x.cacheable(control)
	case x.grant.pass != nil:
		x.cacheable(mutable)
	}
}

func (w *ipfsWriter) finish() error {
	if err := w.broken(); err != nil {
		return err
	} else if w.exchange.r.Context().Err() != nil {
		return errStopping
	}
	w.settle()
	return nil
}
