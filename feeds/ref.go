// Package feeds keeps signed append-only logs. A Store holds those on one
// machine, and a Service moves them between the nodes of one channel.
// docs/feeds.md has the formats and protocols.
package feeds

import (
	"crypto/ed25519"
	"crypto/sha1"
	"encoding/hex"
	"net/url"
	"strings"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const (
	scheme         = "feed://"
	defaultSubfeed = "default"
)

// ID names a feed. It is the feed's Ed25519 public key.
type ID [32]byte

// IDOf returns the feed that key writes.
func IDOf(key ed25519.PrivateKey) ID { return ID(key.Public().(ed25519.PublicKey)) }

// ParseID reads 64 hex digits of either case.
func ParseID(s string) (id ID, _ error) {
	if !decodeHex(id[:], s) {
		return ID{}, fault.Invalid.Errorf("%.100q does not name a feed: that takes feed:// and 64 hex digits\n`surety feed create NAME` prints the URI of one of your own", s)
	}
	return id, nil
}

// String returns id in lower-case hex.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// URI returns the URI of the feed's default subfeed.
func (id ID) URI() string { return scheme + id.String() }

// Subfeed names one log within a feed, by the hash that kachery uses.
type Subfeed [20]byte

// SubfeedNamed returns the SHA-1 of name, or for "~HASH" that hash.
func SubfeedNamed(name string) (s Subfeed, _ error) {
	hash, given := strings.CutPrefix(name, "~")
	if !given {
		return sha1.Sum([]byte(name)), nil
	}
	if !decodeHex(s[:], hash) {
		return Subfeed{}, fault.Invalid.Errorf("%.100q does not name a subfeed: after ~ it needs exactly 40 hex digits", name)
	}
	return s, nil
}

// String returns s in lower-case hex.
func (s Subfeed) String() string { return hex.EncodeToString(s[:]) }

// Ref names one log.
type Ref struct {
	Feed    ID      `cbor:"1,keyasint"`
	Subfeed Subfeed `cbor:"2,keyasint"`
}

// ParseURI reads feed://ID[/subfeed][?query], or the same without the scheme.
// The subfeed's name is percent-decoded, may be empty as in kachery, and is
// "default" without the slash. The query is ignored. It forgives
// what pasting adds: capitals, quotes, angle brackets and white space.
func ParseURI(s string) (ref Ref, err error) {
	s = text.Unwrap(s)
	if len(s) >= len(scheme) && strings.EqualFold(s[:len(scheme)], scheme) {
		s = s[len(scheme):]
	} else if strings.Contains(s[:min(len(s), 2*len(ref.Feed))], ":") {
		return ref, fault.Invalid.Errorf("%.100q does not name a feed: its URI starts with %s", s, scheme)
	}
	s, _, _ = strings.Cut(s, "?")
	id, name, named := strings.Cut(s, "/")
	if !named {
		name = defaultSubfeed
	}
	if ref.Feed, err = ParseID(id); err != nil {
		return Ref{}, err
	}
	if decoded, err := url.PathUnescape(name); err == nil { // otherwise the % is the name's own
		name = decoded
	}
	ref.Subfeed, err = SubfeedNamed(name)
	return ref, err
}

// String returns a URI that parses to r.
func (r Ref) String() string {
	if r.Subfeed == sha1.Sum([]byte(defaultSubfeed)) {
		return r.Feed.URI()
	}
	return r.Feed.URI() + "/~" + r.Subfeed.String()
}

func (r Ref) bytes() []byte { return append(r.Feed[:], r.Subfeed[:]...) }

func decodeHex(into []byte, s string) bool {
	if len(s) != 2*len(into) {
		return false
	}
	_, err := hex.Decode(into, []byte(s))
	return err == nil
}
