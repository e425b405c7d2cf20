// Package wire holds what the HTTP API's server and client must agree on, and
// users of the client need not see.
package wire

import (
	"net/http"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// Lines in a request's Accept header asks for a Line each time there is
	// news, ending in the result or the error.
	Lines = "application/x-ndjson"
	// LengthHeader gives the bytes that a content response will have.
	LengthHeader = "Surety-Length"
	// ErrorTrailer carries a Problem, as JSON, if content breaks off and the
	// request had "TE: trailers". Without that, the connection is cut.
	ErrorTrailer = "Surety-Error"
)

// Line is one line of a streamed response. One field is set.
type Line[E, R any] struct {
	Event  *E       `json:"event,omitempty"`
	Result *R       `json:"result,omitempty"`
	Error  *Problem `json:"error,omitempty"`
}

// Problem is an error in the form of RFC 9457.
type Problem struct {
	Status int    `json:"status"`
	Title  string `json:"title"`
	Detail string `json:"detail"`
	Kind   string `json:"kind" doc:"failed, invalid, not-found, unavailable, refused or corrupt"`
}

// ProblemOf describes err.
func ProblemOf(err error) *Problem {
	kind := fault.Of(err)
	status := http.StatusInternalServerError
	switch kind {
	case fault.Invalid:
		status = http.StatusBadRequest
	case fault.NotFound:
		status = http.StatusNotFound
	case fault.Unavailable:
		status = http.StatusServiceUnavailable
	case fault.Refused:
		status = http.StatusForbidden
	case fault.Corrupt:
		status = http.StatusBadGateway
	}
	return &Problem{status, http.StatusText(status), err.Error(), kind.Error()}
}

func (p *Problem) Error() string { return p.Detail }

// GetStatus returns the HTTP status.
func (p *Problem) GetStatus() int { return p.Status }

// Unwrap returns the problem's kind.
func (p *Problem) Unwrap() error {
	if p.Kind == "" && p.Status/100 == 4 { // the router's own refusals
		return fault.Invalid
	}
	return fault.Named(p.Kind)
}
