package server

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
)

const (
	// maxRequest bounds a JSON body. kachery's daemon took about 100 kB.
	maxRequest = 16 << 20
	// maxWait bounds a long poll.
	maxWait = 24 * time.Hour
)

// handler returns an error only if it has written nothing.
type handler func(http.ResponseWriter, *http.Request) error

// handle answers a failure in plain text, and logs it, since the client hides most.
func (s *Server) handle(h handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := h(w, r); err != nil {
			if r.Context().Err() == nil {
				s.Log.Warn("a request of kachery's client failed", "route", r.Pattern, "err", err)
			}
			http.Error(w, err.Error(), wire.ProblemOf(err).Status)
		}
	})
}

// outcome begins every JSON reply.
type outcome struct {
	Success bool `json:"success"`
}

func success() outcome { return outcome{true} }

// withJSON is a route that takes and gives one JSON value.
func withJSON[I, R any](answer func(context.Context, I) (R, error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		in, err := readJSON[I](w, r)
		if err != nil {
			return err
		}
		reply, err := answer(r.Context(), in)
		if err == nil {
			writeJSON(w, reply)
		}
		return err
	}
}

func readBody(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	tooLarge := fault.Invalid.Errorf("the request is over the limit of %d bytes", limit)
	if r.ContentLength > limit {
		return nil, tooLarge
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, tooLarge
	}
	return body, err
}

func readJSON[I any](w http.ResponseWriter, r *http.Request) (in I, _ error) {
	body, err := readBody(w, r, maxRequest)
	if err != nil {
		return in, err
	}
	if err := json.Unmarshal(body, &in); err != nil {
		return in, fault.Invalid.Errorf("the request is not the JSON that this route takes: %w", err)
	}
	return in, nil
}

func writeJSON[R any](w http.ResponseWriter, reply R) {
	w.Header().Set("Content-Type", "application/json")
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(reply) // the client has gone
}

// milliseconds is a duration as the client sends it, maybe with a fraction.
type milliseconds float64

func (m milliseconds) duration() time.Duration {
	return time.Duration(min(max(float64(m)*float64(time.Millisecond), 0), float64(maxWait)))
}
