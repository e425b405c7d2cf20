// Package fault sorts errors into the few kinds that callers act on. A kind
// survives wrapping, the wire and the HTTP API, and picks the exit code.
package fault

import (
	"errors"
	"fmt"
)

// Kind is a class of failure. Its value is the command line's exit code and
// the code sent between peers, so it never changes.
type Kind uint8

// The kinds. Each is an error, for use with errors.Is.
const (
	None        Kind = 0
	Other       Kind = 1
	Invalid     Kind = 2 // bad usage or malformed input
	NotFound    Kind = 3 // no one knows this name
	Unavailable Kind = 4 // known, but out of reach now
	Refused     Kind = 5 // permission, credit or quota
	Corrupt     Kind = 6 // bytes that do not match their name
)

var names = [...]string{"none", "failed", "invalid", "not-found", "unavailable", "refused", "corrupt"}

// Error returns the kind's name in the HTTP API.
func (k Kind) Error() string {
	if int(k) >= len(names) {
		k = Other
	}
	return names[k]
}

// Named returns the kind with the given name, or Other.
func Named(name string) Kind {
	for k := Invalid; k <= Corrupt; k++ {
		if names[k] == name {
			return k
		}
	}
	return Other
}

// Errorf is fmt.Errorf for an error of this kind. The kind is not printed.
func (k Kind) Errorf(format string, args ...any) error {
	if k == None || k > Corrupt {
		k = Other
	}
	return &kindError{k, fmt.Errorf(format, args...)}
}

// Of returns the outermost kind in err's chain: None for nil, Other if it has none.
func Of(err error) Kind {
	if err == nil {
		return None
	}
	if k, ok := errors.AsType[Kind](err); ok {
		return k
	}
	return Other
}

type kindError struct {
	kind Kind
	err  error
}

func (e *kindError) Error() string   { return e.err.Error() }
func (e *kindError) Unwrap() []error { return []error{e.kind, e.err} }
