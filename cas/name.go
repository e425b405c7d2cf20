package cas

import (
	"encoding/hex"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

// maxNameLength bounds a name as typed: room for the longest path of any system.
const maxNameLength = 64 << 10

// SHA1 is the hash of all the bytes of a file, page or manifest.
type SHA1 [20]byte

// ParseSHA1 reads 40 hex digits of either case.
func ParseSHA1(s string) (SHA1, error) {
	var h SHA1
	if len(s) == 2*len(h) {
		if _, err := hex.Decode(h[:], []byte(s)); err == nil {
			return h, nil
		}
	}
	return SHA1{}, fault.Invalid.Errorf("%.100q is not a SHA-1: it needs exactly 40 hex digits", s)
}

// String returns h in lower-case hex.
func (h SHA1) String() string { return hex.EncodeToString(h[:]) }

// IsZero reports whether h is unset.
func (h SHA1) IsZero() bool { return h == SHA1{} }

// MarshalText returns the same text as String.
func (h SHA1) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText reads the same text as ParseSHA1.
func (h *SHA1) UnmarshalText(text []byte) (err error) {
	*h, err = ParseSHA1(string(text))
	return err
}

// Name is content as a user refers to it. Either CID or SHA1 is set.
type Name struct {
	CID      cid.Cid
	SHA1     SHA1
	Manifest SHA1
	Path     []string // under CID
	Label    string   // decoration of a sha1:// URI
}

// ParseName reads sha1://H[/label][?manifest=M], ipfs://CID[/path],
// /ipfs/CID[/path], CID[/path] or a bare SHA-1. It forgives what pasting
// adds: capitals, quotes, angle brackets and white space. Labels and paths
// are taken as they are, with no percent-decoding.
func ParseName(s string) (Name, error) {
	if len(s) > maxNameLength {
		return Name{}, fault.Invalid.Errorf("name of %d bytes is over the limit of %d", len(s), maxNameLength)
	}
	s = unwrap(s)
	if rest, ok := cutPrefixFold(s, "sha1://"); ok {
		return parseSHA1URI(rest)
	}
	if rest, ok := cutPrefixFold(s, "ipfs://"); ok {
		return parseCIDPath(rest)
	}
	if rest, ok := cutPrefixFold(s, "/ipfs/"); ok {
		return parseCIDPath(rest)
	}
	if h, err := ParseSHA1(s); err == nil {
		return Name{SHA1: h}, nil
	}
	if n, err := parseCIDPath(s); err == nil {
		return n, nil
	}
	return Name{}, fault.Invalid.Errorf(
		"%.200q is not the name of any content: use sha1://HASH, ipfs://CID, a CID or a SHA-1 of 40 hex digits", s)
}

// String returns n as a URI.
func (n Name) String() string {
	if n.CID.Defined() {
		return strings.Join(append([]string{"ipfs://" + n.CID.String()}, n.Path...), "/")
	}
	s := "sha1://" + n.SHA1.String()
	if label := cleanLabel(n.Label); label != "" {
		s += "/" + label
	}
	if !n.Manifest.IsZero() {
		s += "?manifest=" + n.Manifest.String()
	}
	return s
}

func parseSHA1URI(s string) (n Name, err error) {
	s, query, _ := strings.Cut(s, "?")
	s, n.Label, _ = strings.Cut(s, "/")
	s, _, _ = strings.Cut(s, ".") // kachery allows an extension on the hash
	if n.SHA1, err = ParseSHA1(s); err != nil {
		return Name{}, err
	}
	query, _, _ = strings.Cut(query, "?")
	for pair := range strings.SplitSeq(query, "&") {
		if value, ok := cutPrefixFold(pair, "manifest="); ok && value != "" {
			if n.Manifest, err = ParseSHA1(value); err != nil {
				return Name{}, fault.Invalid.Errorf("manifest: %w", err)
			}
			break
		}
	}
	return n, nil
}

func parseCIDPath(s string) (Name, error) {
	text, path, _ := strings.Cut(s, "/")
	text, _, query := strings.Cut(text, "?")
	id, err := cid.Decode(text)
	if err != nil {
		id, err = cid.Decode(strings.ToLower(text))
	}
	if err != nil {
		return Name{}, fault.Invalid.Errorf("%.200q is not a CID: check that it was copied whole", text)
	}
	n := Name{CID: id}
	if query {
		return n, nil
	}
	for part := range strings.SplitSeq(path, "/") {
		switch part {
		case "", ".":
		case "..":
			return Name{}, fault.Invalid.Errorf(`path %.200q has "..": name the file from the top of the tree`, path)
		default:
			n.Path = append(n.Path, part)
		}
	}
	return n, nil
}

// unwrap removes white space and quotation marks from around s. A closing
// mark counts only after an opening one, since a file's name may end in one.
func unwrap(s string) string {
	const marks = "\"'`<>“”„‘’«»"
	for {
		s = strings.TrimFunc(s, isBlank)
		first, n := utf8.DecodeRuneInString(s)
		if !strings.ContainsRune(marks, first) {
			return s
		}
		s = s[n:]
		if last, n := utf8.DecodeLastRuneInString(s); strings.ContainsRune(marks, last) {
			s = s[:len(s)-n]
		}
	}
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

// cleanLabel replaces what would end the label early or break a line of output.
func cleanLabel(label string) string {
	return strings.Map(func(r rune) rune {
		if r == '?' || unicode.IsControl(r) || r == '\u2028' || r == '\u2029' {
			return '_'
		}
		return r
	}, strings.TrimFunc(label, isBlank))
}

func cutPrefixFold(s, prefix string) (string, bool) {
	if len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix) {
		return s[len(prefix):], true
	}
	return s, false
}
