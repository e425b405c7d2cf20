package peering

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// maxTroublesShown keeps an error short in a large channel.
const maxTroublesShown = 5

const retryAdvice = "try again when one of them is back; what has arrived is kept"

// indent begins an entry of an explanation. In one that a peer has sent, the line break is a space.
var indent = regexp.MustCompile(`[\n ]  `)

// troubles remembers why each peer was of no use, to explain a failure.
type troubles []trouble

type trouble struct {
	peer peer.ID
	err  error
}

// note records the peer's latest trouble. A lie is never overwritten.
func (t *troubles) note(p peer.ID, err error) {
	i := slices.IndexFunc(*t, func(t trouble) bool { return t.peer == p })
	switch {
	case err == nil:
	case i < 0:
		*t = append(*t, trouble{p, err})
	case !errors.Is((*t)[i].err, fault.Corrupt):
		(*t)[i].err = err
	}
}

// explain returns the failure of action. It is Corrupt if a peer found or
// sent bad bytes, Refused if all refused, and otherwise Unavailable.
func (t troubles) explain(action string) error {
	if len(t) == 0 {
		return fault.Unavailable.Errorf("%s: no other node holds it now", action)
	}
	kind, advice := fault.Refused, ""
	for _, one := range t {
		switch k := fault.Of(one.err); {
		case k == fault.Corrupt:
			kind, advice = k, ""
		case k != fault.Refused && kind != fault.Corrupt:
			kind, advice = fault.Unavailable, "\n"+retryAdvice
		}
	}
	var text strings.Builder
	for _, one := range t[:min(len(t), maxTroublesShown)] {
		fmt.Fprintf(&text, "\n  %s: %s", one.peer, oneLine(one.err))
	}
	if more := len(t) - maxTroublesShown; more > 0 {
		fmt.Fprintf(&text, "\n  and %d more", more)
	}
	if entry := t.listed(); entry != nil {
		return explained{fmt.Sprintf("%s:%s", action, text.String()), entry}
	}
	return kind.Errorf("%s:%s%s", action, text.String(), advice)
}

// listed returns an entry of a blacklist, if such entries are the only trouble.
func (t troubles) listed() (entry *ListedError) {
	for _, one := range t {
		if entry = listed(one.err); entry == nil {
			break
		}
	}
	return entry
}

// explained is a cause in other words.
type explained struct {
	text  string
	cause error
}

func (e explained) Error() string { return e.text }
func (e explained) Unwrap() error { return e.cause }

// oneLine cuts an error short. Of an explanation it keeps the first trouble.
func oneLine(err error) string {
	parts := indent.Split(err.Error(), 3)
	line := parts[0]
	if len(parts) > 1 && strings.HasSuffix(line, ":") {
		line += " " + parts[1]
	}
	line, _, _ = strings.Cut(line, "\n")
	return strings.TrimSpace(strings.TrimSuffix(line, retryAdvice))
}
