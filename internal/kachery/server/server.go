// Package server serves a node through the HTTP API of kachery's daemon, so
// that kachery's own client can use it. docs/kachery-api.md lists the routes.
package server

import (
	"context"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/node"
)

const (
	authHeader = "Kachery-Client-Auth-Code"
	// daemonVersion is the last of kachery's daemon, whose API this is.
	daemonVersion = "kachery-daemon-1.2.1"

	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
	// farewell is how long requests get to end when the node stops.
	farewell = time.Second
)

// Config shapes a server.
type Config struct {
	Address string // HOST:PORT, on loopback
	// Channel gets what is stored and appended, since kachery's requests for
	// those name none. Empty is the node's only one; node.LocalOnly is none.
	Channel string
	Group   home.Group // whose members share the auth code
	Home    *home.Home
	Node    *node.Node
	Log     *slog.Logger
}

// Server is the API, bound to its port.
type Server struct {
	Config
	listener     net.Listener
	nodeID, code string

	life     context.Context // of work that outlasts its request; set by Run
	workers  sync.WaitGroup  // that work
	requests sync.RWMutex    // held for reading by each request

	outbox   outbox
	asked    askedTasks
	backends backends
}

// Listen binds the port, and writes what a client looks for into the home.
// Run or Close must follow.
func Listen(c Config) (*Server, error) {
	host, port, err := net.SplitHostPort(c.Address)
	if _, badPort := net.LookupPort("tcp", port); err != nil || badPort != nil {
		return nil, fault.Invalid.Errorf("%q is not an address for kachery's API\nwrite it like 127.0.0.1:20431", c.Address)
	}
	if host == "" || strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	if !loopback(host) {
		return nil, fault.Invalid.Errorf("kachery's API is served on loopback only, and %q is not\nits client must be on this machine; use 127.0.0.1:20431", host)
	}
	s := &Server{Config: c, nodeID: hex.EncodeToString(c.Node.PublicKey())}
	s.outbox.running = map[string]*delivery{}
	s.asked.tasks = map[string]*askedTask{}
	s.backends.offers, s.backends.taken, s.backends.uploads = map[string]*offer{}, map[string]*job{}, map[string]*upload{}
	if s.listener, err = net.Listen("tcp", net.JoinHostPort(host, port)); err != nil {
		return nil, fmt.Errorf("cannot serve kachery's API: %w\nstop kachery's own daemon, or choose another port with --kachery-api", err)
	}
	s.code, err = c.Home.PublishKachery(c.Group, s.nodeID, s.URL())
	if err = errors.Join(err, os.RemoveAll(s.resultsDir())); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func loopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

// URL returns where the API is served.
func (s *Server) URL() string { return "http://" + s.listener.Addr().String() }

// Close frees the port of a server that will not run.
func (s *Server) Close() error { return errors.Join(s.listener.Close(), s.Home.WithdrawKachery()) }

// Run serves until ctx ends, and returns once all its work has.
func (s *Server) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	s.life = ctx
	server := &http.Server{
		Handler:           s.guard(s.routes()),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnContext:       withConn,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		ErrorLog:          slog.NewLogLogger(s.Log.Handler(), slog.LevelWarn),
	}
	s.workers.Go(s.retryDeliveries)
	s.workers.Go(s.expire)
	served := make(chan error, 1)
	go func() { served <- server.Serve(notingListener{s.listener}) }()
	var err error
	select {
	case err = <-served:
	case <-ctx.Done():
	}
	stop()
	brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), farewell)
	defer cancel()
	if server.Shutdown(brief) != nil {
		err = errors.Join(err, server.Close())
	}
	s.requests.Lock()
	defer s.requests.Unlock()
	s.workers.Wait()
	return errors.Join(err, s.Home.WithdrawKachery(), os.RemoveAll(s.resultsDir()))
}

// expire drops what clients have left behind.
func (s *Server) expire() {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case now := <-tick.C:
			s.expireResults(now)
			s.backends.expire(now)
		case <-s.life.Done():
			return
		}
	}
}

func (s *Server) routes() http.Handler {
	open := http.NewServeMux() // the client sends these no auth code
	open.HandleFunc("/probe", s.probe)
	open.Handle("GET "+resultPath+"{token}", s.handle(s.serveResult))
	open.Handle("PUT "+uploadPath+"{token}", s.handle(s.takeResult))

	closed := http.NewServeMux()
	for path, h := range map[string]handler{
		"/store":                     s.store,
		"/linkFile":                  withJSON(s.linkFile),
		"/loadFile":                  s.loadFile,
		"/downloadFileData":          s.downloadFileData,
		"/createSignedFileUploadUrl": noBucket,

		"/mutable/set":    withJSON(s.setMutable),
		"/mutable/get":    withJSON(s.getMutable),
		"/mutable/delete": withJSON(s.deleteMutable),

		"/feed/createFeed":          withJSON(s.createFeed),
		"/feed/getFeedId":           withJSON(s.getFeedID),
		"/feed/deleteFeed":          withJSON(s.deleteFeed),
		"/feed/getFeedInfo":         withJSON(s.getFeedInfo),
		"/feed/appendMessages":      withJSON(s.appendMessages),
		"/feed/getNumLocalMessages": withJSON(s.countMessages),
		"/feed/watchForNewMessages": withJSON(s.watchMessages),

		"/task/requestTask":                     withJSON(s.requestTask),
		"/task/waitForTaskResult":               withJSON(s.waitForTask),
		"/task/registerTaskFunctions":           withJSON(s.registerFunctions),
		"/task/createSignedTaskResultUploadUrl": withJSON(s.createUploadURL),
		"/task/updateTaskStatus":                withJSON(s.updateStatus),
	} {
		closed.Handle("POST "+path, s.handle(h))
	}
	open.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		if subtle.ConstantTimeCompare([]byte(r.Header.Get(authHeader)), []byte(s.code)) != 1 {
			http.Error(w, "this needs the header KACHERY-CLIENT-AUTH-CODE, with the text of client-auth in the node's home", http.StatusForbidden)
			return
		}
		closed.ServeHTTP(w, r)
	})
	return open
}

// guard keeps out web pages, also those whose own name resolves to loopback.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.RLock()
		defer s.requests.RUnlock()
		w.Header().Set("X-Content-Type-Options", "nosniff")
		switch {
		case !loopback((&url.URL{Host: r.Host}).Hostname()):
			http.Error(w, "ask for this API as localhost, or by a loopback address", http.StatusForbidden)
		case r.Header.Get("Origin") != "" || r.Header.Get("Sec-Fetch-Site") != "":
			http.Error(w, "this API does not serve browsers", http.StatusForbidden)
		case r.Context().Err() != nil:
			http.Error(w, "the node is stopping", http.StatusServiceUnavailable)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func (s *Server) probe(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, struct {
		outcome
		Version string `json:"daemonVersion"`
		NodeID  string `json:"nodeId"`
		Dir     string `json:"kacheryStorageDir"`
	}{success(), daemonVersion, s.nodeID, s.Home.Path()})
}

// homeChannel returns the ID of the channel for requests that name none, or
// node.LocalOnly. A node in several guesses none, so that nothing leaks.
func (s *Server) homeChannel() (string, error) {
	if s.Channel == node.LocalOnly {
		return node.LocalOnly, nil
	}
	id, err := s.Node.ChannelID(s.Channel)
	if err != nil {
		return "", fmt.Errorf("the node was not told where kachery's data goes: %w\ngive that to `surety run`, or set kachery-channel in config.toml", err)
	}
	if id == "" {
		return node.LocalOnly, nil
	}
	return id, nil
}
