package fault

import (
	"strings"
	"unicode"
)

// maxText is the longest message taken from a peer, in bytes.
const maxText = 1024

// Wire is an error as it travels between peers. The zero value is success.
type Wire struct {
	Kind Kind   `cbor:"1,keyasint,omitempty"`
	Text string `cbor:"2,keyasint,omitempty"`
}

// ToWire prepares err, which may be nil, for sending.
func ToWire(err error) Wire {
	if err == nil {
		return Wire{}
	}
	return Wire{Of(err), clean(err.Error())}
}

// Err returns the error that was sent, with its text made safe to print.
func (w Wire) Err() error {
	if w.Kind == None {
		return nil
	}
	return w.Kind.Errorf("%s", clean(w.Text))
}

func clean(s string) string {
	if len(s) > maxText {
		s = s[:maxText]
	}
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, s)
}
