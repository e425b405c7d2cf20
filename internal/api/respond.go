package api

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/internal/wire"
)

// progressEvery is the least time between two progress lines of one phase.
const progressEvery = 100 * time.Millisecond

// OnChannel is the parameter that every route takes. huma needs it exported.
type OnChannel struct {
	Channel string `query:"channel" doc:"A channel's name or the start of its ID; needless with one channel"`
}

type output[R any] struct{ Body R }

// operation describes a route given as "METHOD name".
func operation(route, summary string) huma.Operation {
	method, name, _ := strings.Cut(route, " ")
	return huma.Operation{Method: method, Path: "/v1/" + name, OperationID: strings.ToLower(method) + "-" + name, Summary: summary}
}

// listing lets a route's JSON body hold a long list of URIs.
func listing(op *huma.Operation) { op.MaxBodyBytes, op.BodyReadTimeout = wire.MaxList, time.Minute }

// quick adds a route that answers with one JSON value.
func quick[I, R any](api *routes, route, summary string, handle func(context.Context, *I) (R, error)) {
	add(api, operation(route, summary), func(ctx context.Context, in *I) (*output[R], error) {
		result, err := handle(ctx, in)
		if err != nil {
			return nil, problem(ctx, err)
		}
		return &output[R]{result}, nil
	})
}

// work is a long request: its context, its body, and who hears its news.
type work struct {
	ctx     context.Context
	body    io.Reader
	observe node.Observer
}

// long adds a route that streams its news to a client that accepts wire.Lines,
// and is like a quick one to any other.
func long[I, R any](api *routes, route, summary string, handle func(work, *I) (R, error), options ...func(*huma.Operation)) {
	raw(api, route, summary, func(w http.ResponseWriter, r *http.Request, in *I) {
		lines := &lineWriter[R]{w: w, silent: !strings.Contains(r.Header.Get("Accept"), wire.Lines)}
		_ = http.NewResponseController(w).EnableFullDuplex() // news flows while the body is read
		result, err := handle(work{r.Context(), r.Body, lines.event}, in)
		switch {
		case err != nil && !lines.started():
			writeProblem(w, problem(r.Context(), err))
		case err != nil:
			lines.write(wire.Line[client.Event, R]{Error: problem(r.Context(), err)})
		case lines.silent:
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(result) // the client has gone
		default:
			lines.write(wire.Line[client.Event, R]{Result: &result})
		}
	}, options...)
}

// raw adds a route that writes its own response.
func raw[I any](api *routes, route, summary string, handle func(http.ResponseWriter, *http.Request, *I), options ...func(*huma.Operation)) {
	op := operation(route, summary)
	for _, option := range options {
		option(&op)
	}
	add(api, op, func(_ context.Context, in *I) (*huma.StreamResponse, error) {
		return &huma.StreamResponse{Body: func(ctx huma.Context) {
			r, w := humago.Unwrap(ctx)
			handle(w, r, in)
		}}, nil
	})
}

type lineWriter[R any] struct {
	w      http.ResponseWriter
	silent bool

	mu      sync.Mutex
	begun   bool
	ended   bool
	phase   string
	phaseAt time.Time
}

// started reports whether a line has gone out. No event does afterwards.
func (l *lineWriter[R]) started() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
	return l.begun
}

func (l *lineWriter[R]) event(e client.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.silent || l.ended || e.Notice == "" && e.Phase == l.phase && time.Since(l.phaseAt) < progressEvery {
		return
	}
	if e.Notice == "" {
		l.phase, l.phaseAt = e.Phase, time.Now()
	}
	l.send(wire.Line[client.Event, R]{Event: &e})
}

// write sends the last line.
func (l *lineWriter[R]) write(line wire.Line[client.Event, R]) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
	l.send(line)
}

func (l *lineWriter[R]) send(line wire.Line[client.Event, R]) {
	if !l.begun {
		l.w.Header().Set("Content-Type", wire.Lines)
		l.begun = true
	}
	// If the client has gone, the request's context ends the work.
	_ = json.NewEncoder(l.w).Encode(line)
	_ = http.NewResponseController(l.w).Flush()
}
