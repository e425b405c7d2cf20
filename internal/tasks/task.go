// Package tasks lets the members of a channel serve functions to each other.
// A Desk hands one node's jobs to the programs that serve them; a Service finds
// servers, signs and checks results, and keeps calculations in the channel's
// cache. docs/tasks.md specifies the protocols.
package tasks

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/canon"
	"github.com/surety-store/surety/internal/text"
)

// The types of function.
const (
	Pure   = "pure-calculation" // cached
	Query  = "query"            // run afresh
	Action = "action"           // run at most once
)

const (
	// MaxArgs is in bytes. Larger data travels as a file's URI.
	MaxArgs = 1 << 20
	// MaxResult is in bytes too. A result is held whole in memory.
	MaxResult = 16 << 20
	// maxDepth bounds the nesting of arguments and results.
	maxDepth = 256
	// maxName is kachery's limit on a function's ID. It serves for backends too.
	maxName = 400
	// maxFailure is how many bytes of a failure's message reach the asker.
	maxFailure = 4 << 10
)

var (
	// ErrFailed is the function's own failure.
	ErrFailed = errors.New("failed")
	// ErrNoServer comes with fault.NotFound.
	ErrNoServer = errors.New("nobody serves")

	errArgsTooLarge   = fault.Invalid.Errorf("the arguments are over the limit of %s\nstore large data with `surety put`, and pass its URI", text.FormatSize(MaxArgs))
	errResultTooLarge = fault.Invalid.Errorf("its result is over the limit of %s; store large data with `surety put`, and return its URI", text.FormatSize(MaxResult))

	idPattern = regexp.MustCompile(`^[\w@-]+(\.[\w@-]+)*$`)
)

// Function is what a server offers, or an asker wants. An asker may leave out
// the type. Backends match only if they are equal.
type Function struct {
	ID      string `cbor:"1,keyasint"`
	Type    string `cbor:"2,keyasint,omitempty"`
	Backend string `cbor:"3,keyasint,omitempty"`
}

// Result is a function's answer.
type Result struct {
	JSON        []byte
	Fingerprint cas.SHA1
	Server      string // the node of the account that signed it
	Cached      bool
}

func (f Function) check() error {
	switch {
	case len(f.ID) > maxName || !idPattern.MatchString(f.ID):
		return fault.Invalid.Errorf("%.80q is no function ID: use up to %d letters, digits and @_-, with single dots between them, like sum.1", f.ID, maxName)
	case len(f.Backend) > maxName:
		return fault.Invalid.Errorf("a backend's name is over the limit of %d bytes", maxName)
	case f.Type != "":
		return checkType(f.Type)
	}
	return nil
}

func checkType(name string) error {
	if name != Pure && name != Query && name != Action {
		return fault.Invalid.Errorf("%.80q is no type of function: use %s, %s or %s", name, Pure, Query, Action)
	}
	return nil
}

// answers reports whether a server of f is what the asker of wanted means.
func (f Function) answers(wanted Function) bool {
	return f.ID == wanted.ID && f.Backend == wanted.Backend && (wanted.Type == "" || wanted.Type == f.Type)
}

// identity names a function with its arguments. kachery's fingerprint is SHA-1
// and rounds numbers, so Digest is what tells two tasks apart.
type identity struct {
	Fingerprint cas.SHA1          `cbor:"1,keyasint"`
	Digest      [sha256.Size]byte `cbor:"2,keyasint"`
}

// Task is a request that has been found well formed.
type Task struct {
	function Function
	args     []byte
	id       identity
}

// NewTask checks a request. No arguments at all mean {}. It retains args.
func NewTask(f Function, args []byte) (Task, error) {
	if len(args) == 0 {
		args = []byte("{}")
	}
	if err := f.check(); err != nil {
		return Task{}, err
	}
	if len(args) > MaxArgs {
		return Task{}, errArgsTooLarge
	}
	if err := checkJSON(args); err != nil {
		return Task{}, fmt.Errorf("the arguments are %w", err)
	}
	if bytes.TrimSpace(args)[0] != '{' {
		return Task{}, fault.Invalid.Errorf(`the arguments must be a JSON object, like {"n":3}`)
	}
	whole := fmt.Appendf(nil, `{"functionId":"%s","kwargs":%s}`, f.ID, args) // an ID needs no escapes
	rounded, err := canon.JSON(whole)
	if err != nil {
		return Task{}, err
	}
	exact, err := canon.Exact(whole)
	return Task{f, args, identity{sha1.Sum(rounded), sha256.Sum256(exact)}}, err
}

// Fingerprint returns kachery's task hash.
func Fingerprint(function string, args []byte) (cas.SHA1, error) {
	t, err := NewTask(Function{ID: function}, args)
	return t.id.Fingerprint, err
}

func checkJSON(raw []byte) error {
	depth, err := canon.Depth(raw)
	if depth > maxDepth {
		return fault.Invalid.Errorf("nested %d deep, over the limit of %d", depth, maxDepth)
	}
	return err
}

// tidyOutput is tidyResult, but lets an action answer with nothing.
func tidyOutput(kind string, output []byte) ([]byte, error) {
	if kind == Action && len(bytes.TrimSpace(output)) == 0 {
		return []byte("null"), nil
	}
	return tidyResult(output)
}

// tidyResult checks a function's output, and returns it on one line.
func tidyResult(output []byte) ([]byte, error) {
	if len(output) > MaxResult {
		return nil, errResultTooLarge
	}
	output = bytes.TrimPrefix(output, []byte("\ufeff"))
	if err := checkJSON(output); err != nil {
		return nil, fmt.Errorf("its output is %w", err)
	}
	var line bytes.Buffer
	err := json.Compact(&line, output)
	return line.Bytes(), err
}

// failure is ErrFailed with the function's words.
type failure struct{ function, message string }

func newFailure(function, message string) *failure {
	return &failure{function, message[:min(len(message), maxFailure)]}
}

func (f *failure) Error() string { return fmt.Sprintf("task %s failed: %s", f.function, f.message) }
func (f *failure) Unwrap() error { return ErrFailed }

// declined marks the error of a task that is known not to have started.
type declined struct{ error }

func (d declined) Unwrap() error { return d.error }

func isDeclined(err error) bool {
	_, ok := errors.AsType[declined](err)
	return ok
}

func noServer(f Function) error {
	what := "the function " + f.ID
	if f.Type != "" {
		what = "the " + f.Type + " " + f.ID
	}
	if f.Backend != "" {
		what += fmt.Sprintf(" on backend %q", f.Backend)
	}
	return fault.NotFound.Errorf("%w %s\ncheck its ID, or start a server with `surety task serve`", ErrNoServer, what)
}

// unknownOutcome is the error of an action that broke off after it was handed over.
func unknownOutcome(f Function, cause error) error {
	kind := fault.Unavailable
	if fault.Of(cause) == fault.Refused {
		kind = fault.Refused
	}
	return kind.Errorf("the outcome of action %s is unknown: %w\nit was not tried elsewhere; see whether it took effect before you repeat it", f.ID, cause)
}
