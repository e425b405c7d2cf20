package api

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// huma refuses a route by panicking, and sees none until it is asked for.
func TestEveryRouteIsDescribed(t *testing.T) {
	r := new(Server).routes()
	w := httptest.NewRecorder()
	r.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/openapi.json", nil))
	var description struct {
		Paths map[string]map[string]json.RawMessage
	}
	if err := json.Unmarshal(w.Body.Bytes(), &description); err != nil {
		t.Fatal(err)
	}
	described := 0
	for path, methods := range description.Paths {
		for method := range methods {
			described++
			if _, pattern := r.Handler(httptest.NewRequest(strings.ToUpper(method), path, nil)); pattern == "" {
				t.Errorf("%s %s is not served", method, path)
			}
		}
	}
	if described == 0 || described != len(r.all) {
		t.Errorf("%d of %d routes are described", described, len(r.all))
	}
}
