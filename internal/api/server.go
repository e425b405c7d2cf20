// Package api serves a node to its operator over HTTP. docs/api.md lists the routes.
package api

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/gateway"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/internal/wire"
)

const (
	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
	// maxHeader holds a query with the most paths of the greatest length, all escaped.
	maxHeader = 16 << 20
	// farewell is how long requests get to say that the node is stopping.
	farewell = time.Second
)

var errStopping = fault.Unavailable.Errorf("the node is stopping\nstart it with `surety run`, then try again")

// Server is the API, bound to its port.
type Server struct {
	node       *node.Node
	token      string
	groupToken string          // empty unless a Unix group shares the node
	gateway    *gateway.Server // nil unless one is served
	log        *slog.Logger
	listener   net.Listener
	requests   sync.RWMutex // held for reading by each request
}

// Listen binds the API to a HOST:PORT. An empty host means loopback.
func Listen(address string, n *node.Node, token string, log *slog.Logger) (*Server, error) {
	host, port, err := net.SplitHostPort(address)
	if _, badPort := net.LookupPort("tcp", port); err != nil || badPort != nil {
		return nil, fault.Invalid.Errorf("%q is not an address for the API\nwrite it like 127.0.0.1:4748", address)
	}
	if host == "" {
		host = "127.0.0.1"
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, fmt.Errorf("cannot serve the API: %w\nchoose another address with --api; port 0 picks a free one", err)
	}
	if !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
		log.Warn("the API is open beyond this machine, without encryption; its token gives access to this user's files")
	}
	return &Server{node: n, token: token, log: log, listener: listener}, nil
}

// URL returns where this machine reaches the API.
func (s *Server) URL() string {
	addr := *s.listener.Addr().(*net.TCPAddr)
	if addr.IP.IsUnspecified() {
		addr.IP = net.IPv4(127, 0, 0, 1)
	}
	return "http://" + addr.String()
}

func (s *Server) routes() *routes {
	api := newRoutes(s.sync)
	s.routeChannels(api)
	s.routeFiles(api)
	s.routeHealth(api)
	s.routeBags(api)
	s.routeBuckets(api)
	s.routeProviders(api)
	s.routeUploads(api)
	s.routeGroup(api)
	s.routeFeeds(api)
	s.routeTasks(api)
	s.routeKachery(api)
	s.routeGateway(api)
	s.routeDistribution(api)
	s.routeIPFS(api)
	s.routeCredit(api)
	s.routeBlacklists(api)
	return api
}

// Run serves until ctx ends, and returns once every request has.
func (s *Server) Run(ctx context.Context) error {
	base, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	server := &http.Server{
		Handler:           s.guard(s.routes()),
		BaseContext:       func(net.Listener) context.Context { return base },
		ReadHeaderTimeout: headerTimeout,
		MaxHeaderBytes:    maxHeader,
		IdleTimeout:       idleTimeout,
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(s.listener) }()
	var err error
	select {
	case err = <-served:
	case <-ctx.Done():
	}
	stop(errStopping)
	brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), farewell)
	defer cancel()
	if server.Shutdown(brief) != nil {
		err = errors.Join(err, server.Close())
	}
	s.requests.Lock()
	defer s.requests.Unlock()
	return err
}

// guard lets in only requests that bear the operator's token, or the group's
// where that is enough.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.RLock()
		defer s.requests.RUnlock()
		var refusal error
		operator := bears(r, s.token)
		if !operator {
			refusal = openToGroup(r)
		}
		switch {
		case !operator && !bears(r, s.groupToken):
			problem := wire.ProblemOf(fault.Refused.Errorf("the API needs the header \"Authorization: Bearer TOKEN\", with the text of api.token in the node's home"))
			problem.Status, problem.Title = http.StatusUnauthorized, http.StatusText(http.StatusUnauthorized)
			w.Header().Set("WWW-Authenticate", "Bearer")
			writeProblem(w, problem)
		case refusal != nil:
			writeProblem(w, wire.ProblemOf(refusal))
		case r.Context().Err() != nil:
			writeProblem(w, wire.ProblemOf(errStopping))
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// unsynced are the routes that do not wait for the ledger's news: those that
// move data or need no ledger, and those for when it is in trouble.
var unsynced = []string{
	"put", "put-all", "put-tree", "quote", "share", "get", "content", "verify", "entries", "task", "task-result",
	"status", "doctor", "channels", "join", "recover", "recoveries", "recoveries/accept",
}

// sync lets a request see what was done through other nodes before it came.
func (s *Server) sync(ctx huma.Context, next func(huma.Context)) {
	if !slices.Contains(unsynced, strings.TrimPrefix(ctx.Operation().Path, "/v1/")) {
		s.node.Sync(ctx.Context(), ctx.Query("channel"))
	}
	next(ctx)
}

func bears(r *http.Request, token string) bool {
	return token != "" && subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+token)) == 1
}

func writeProblem(w http.ResponseWriter, p *wire.Problem) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(p) // the client has gone
}

// problem describes a request's failure.
func problem(ctx context.Context, err error) *wire.Problem {
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return wire.ProblemOf(err)
}
