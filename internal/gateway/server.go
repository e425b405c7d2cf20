// Package gateway serves a node's channels to browsers, curl and IPFS clients
// over HTTP. It also takes uploads. docs/gateway.md has the routes and their limits.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/edge"
	"github.com/surety-store/surety/internal/fault"
)

const (
	maxRequests = 4096 // HTTP/2 has many on a connection
	// maxAnonymous of them may be from readers with no account.
	maxAnonymous  = maxRequests * 3 / 4
	maxHeader     = 32 << 10
	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
	// stallTimeout is how long a reader may take over one block.
	stallTimeout = 5 * time.Minute
	// remembered is the size of each table of what was looked up or checked before.
	remembered = 1 << 14
	// refusalSpacing keeps readers from filling the log with the refusals of holders.
	refusalSpacing = 5 * time.Second
	// minCacheSize holds what one reader has asked ahead, twice.
	minCacheSize = 16 << 20
)

var (
	errStopping = fault.Unavailable.Errorf("the node is stopping")
	errBusy     = refusal{http.StatusTooManyRequests, "the gateway is busy: try again in a moment"}
	errCrowded  = refusal{http.StatusTooManyRequests, "the gateway has too many readers with no account: try again in a moment, or send a token from `surety token`"}
)

// Config is what a Server works with.
type Config struct {
	Address string // HOST:PORT
	// Cert and Key are PEM files, for TLS. Cert may have both.
	Cert, Key string
	// Domain, if set, has a subdomain for each service, as localhost does.
	Domain    string
	CacheDir  string
	CacheSize int64
	Store     *cas.Store
	// Channels returns those to serve. It is called for each request.
	Channels func() []*Channel
	Log      *slog.Logger
}

// Server is a gateway, bound to its port.
type Server struct {
	Config
	listener net.Listener
	tls      *certificate // nil without TLS
	cache    atomic.Pointer[edge.Cache]
	ipfs     http.Handler
	// The memory for its responses is in two parts, so that anonymous readers take none of accounts'.
	memory, anonymousMemory *semaphore.Weighted

	links   *lru.Cache[string, *pass]
	targets *lru.Cache[string, *target]
	uploads uploads

	life      context.Context // of Run
	served    sync.Map        // *Channel to *channel
	watchers  sync.WaitGroup
	requests  sync.RWMutex // held for reading by each request
	busy      atomic.Int64
	anonymous atomic.Int64   // of those that are busy
	refusals  rate.Sometimes // for the log
}

func table[K comparable, V any](size int) *lru.Cache[K, V] {
	t, _ := lru.New[K, V](size) // it fails only for a size below 1
	return t
}

// Listen binds the gateway. An empty host means loopback.
func Listen(c Config) (_ *Server, err error) {
	s := &Server{Config: c, links: table[string, *pass](remembered), targets: table[string, *target](remembered)}
	s.memory, s.anonymousMemory = semaphore.NewWeighted(ipfsMemory), semaphore.NewWeighted(ipfsMemory)
	s.refusals.Interval = refusalSpacing
	host, port, err := net.SplitHostPort(c.Address)
	if _, badPort := net.LookupPort("tcp", port); err != nil || badPort != nil {
		return nil, fault.Invalid.Errorf("%q is not an address for the gateway\nwrite it like 127.0.0.1:8080, or 0.0.0.0:8080 for other machines", c.Address)
	}
	if c.CacheSize < minCacheSize {
		return nil, fault.Invalid.Errorf("a gateway's cache needs %d MiB at least, not %d bytes\ngive gateway-cache a size such as 10GiB", minCacheSize>>20, c.CacheSize)
	}
	if s.Domain, err = cleanDomain(c.Domain); err != nil {
		return nil, err
	}
	if c.Cert != "" || c.Key != "" {
		if s.tls, err = openCertificate(c.Cert, c.Key, c.Log); err != nil {
			return nil, err
		}
	}
	if s.ipfs, err = newIPFSHandler(); err != nil {
		return nil, err
	}
	if host == "" {
		host = "127.0.0.1"
	}
	bound, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, fmt.Errorf("cannot serve the gateway: %w\nchoose another address with --gateway; port 0 picks a free one", err)
	}
	s.listener = &listener{TCPListener: bound.(*net.TCPListener)}
	return s, nil
}

// Close frees the port of a Server that will not Run.
func (s *Server) Close() error { return s.listener.Close() }

// URL returns where this machine reaches the gateway.
func (s *Server) URL() string {
	addr := *s.listener.Addr().(*net.TCPAddr)
	if addr.IP.IsUnspecified() {
		addr.IP = net.IPv4(127, 0, 0, 1)
	}
	if s.tls != nil {
		return "https://" + addr.String()
	}
	return "http://" + addr.String()
}

// Stats describes the cache.
func (s *Server) Stats() edge.Stats {
	if cache := s.cache.Load(); cache != nil {
		return cache.Stats()
	}
	return edge.Stats{Size: s.CacheSize}
}

// Run serves until ctx ends, and returns once every request has.
func (s *Server) Run(ctx context.Context) error {
	cache, err := edge.Open(s.CacheDir, s.CacheSize, committedLife, s.Log)
	if err != nil {
		return errors.Join(fmt.Errorf("open the gateway's cache: %w", err), s.Close())
	}
	s.cache.Store(cache)
	life, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	s.life = life
	s.watchers.Go(func() { cache.Run(life) })
	s.dropUnserved(s.channels())

	server := &http.Server{
		Handler:           http.HandlerFunc(s.serve),
		BaseContext:       func(net.Listener) context.Context { return life },
		ConnContext:       withConn,
		ReadHeaderTimeout: headerTimeout,
		MaxHeaderBytes:    maxHeader,
		IdleTimeout:       idleTimeout,
		ErrorLog:          slog.NewLogLogger(s.Log.Handler(), slog.LevelDebug), // anyone can cause these
	}
	served := make(chan error, 1)
	go func() {
		if s.tls == nil {
			served <- server.Serve(s.listener)
			return
		}
		server.TLSConfig = s.tls.config()
		served <- server.ServeTLS(s.listener, "", "")
	}()
	select {
	case err = <-served:
	case <-ctx.Done():
	}
	stop(errStopping)
	err = errors.Join(err, server.Close())
	s.requests.Lock()
	defer s.requests.Unlock()
	s.watchers.Wait()
	return err
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	s.requests.RLock()
	defer s.requests.RUnlock()
	defer s.busy.Add(-1)
	x := newExchange(w, r)
	defer s.uncount(x)
	var err error
	switch {
	case s.busy.Add(1) > maxRequests:
		err = errBusy
	case r.Context().Err() != nil:
		err = errStopping
	default:
		err = s.route(x)
	}
	if err == nil || errors.Is(err, errElsewhere) {
		err = x.finish()
	}
	if err != nil {
		s.logFailure(x, err)
		x.fail(err)
	}
}

func (s *Server) memoryFor(x *exchange) *semaphore.Weighted {
	if x.anonymous {
		return s.anonymousMemory
	}
	return s.memory
}

// logFailure tells the operator what the reader is not told.
func (s *Server) logFailure(x *exchange, err error) {
	s.Log.Debug("the gateway failed a request", "path", x.route.path(), "err", err)
	switch kind := fault.Of(err); {
	case errors.As(err, new(statusError)):
	case kind == fault.Refused:
		s.refusals.Do(func() {
			s.Log.Warn("the gateway is refused what a reader asks for", "path", x.route.path(), "err", err)
		})
	case kind == fault.Other && x.r.Context().Err() == nil && !x.begun:
		s.Log.Error("the gateway cannot serve", "path", x.route.path(), "err", err)
	}
}
