package api

import (
	"context"
	"net/http"
	"sync"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
)

// routes hands each route to huma at its first request. huma reflects on all of
// a route's types, and a command given while no node runs would wait for that
// for a hundred routes, to use one.
type routes struct {
	*http.ServeMux
	middleware func(huma.Context, func(huma.Context))
	all        []func(huma.API)
}

func newRoutes(middleware func(huma.Context, func(huma.Context))) *routes {
	r := &routes{ServeMux: http.NewServeMux(), middleware: middleware}
	description := r.onDemand(func(api huma.API) {
		for _, register := range r.all {
			register(api)
		}
	})
	for _, ending := range []string{".json", ".yaml", "-3.0.json", "-3.0.yaml"} {
		r.Handle("GET /openapi"+ending, description)
	}
	return r
}

// add must come before any request.
func add[I, O any](r *routes, op huma.Operation, handle func(context.Context, *I) (*O, error)) {
	register := func(api huma.API) { huma.Register(api, op, handle) }
	r.all = append(r.all, register)
	r.Handle(op.Method+" "+op.Path, r.onDemand(register))
}

// onDemand gives register an API of its own, since one cannot be added to while it serves.
func (r *routes) onDemand(register func(huma.API)) http.HandlerFunc {
	handler := sync.OnceValue(func() http.Handler {
		mux := http.NewServeMux()
		config := huma.DefaultConfig("Surety", "1")
		config.DocsPath, config.SchemasPath, config.CreateHooks = "", "", nil
		api := humago.New(mux, config)
		api.UseMiddleware(r.middleware)
		register(api)
		return mux
	})
	return func(w http.ResponseWriter, req *http.Request) { handler().ServeHTTP(w, req) }
}
