// Package uri reads the URIs of every generation of kachery, and the indexes
// of its directories. It does no input or output.
package uri

import (
	"cmp"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"unicode"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// maxLength bounds a URI as typed: room for the longest path of any system.
const maxLength = 64 << 10

// URI is a reference to content.
type URI struct {
	// Name is the content or, if Indexed, the index of its directory.
	Name    cas.Name
	Indexed bool
	Path    []string // under the index
	// ChunkOf, if set, says of which other file the content is a range.
	ChunkOf *Range
}

// Range is the bytes of a file from Start up to End, which is exclusive.
type Range struct {
	File       cas.SHA1
	Start, End int64
}

// Parse reads what cas.ParseName does, and kachery's other forms. The error is
// fault.Invalid, and for a form that cannot be served it says what to try.
func Parse(s string) (URI, error) {
	if len(s) > maxLength {
		return URI{}, fault.Invalid.Errorf("name of %d bytes is over the limit of %d", len(s), maxLength)
	}
	// What pasting put in front stays in place, for cas.ParseName to pair with what follows.
	body := strings.TrimLeftFunc(s, func(r rune) bool { return r != '/' && !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	scheme, rest, _ := strings.Cut(body, ":")
	switch scheme = strings.ToLower(scheme); scheme {
	case "sha1":
		return parseFile(s)
	case "sha1dir":
		return parseIndexed(s[:len(s)-len(body)] + "sha1:" + rest)
	case "kachery":
		return parseZoned(bare(body))
	case "http", "https":
		if data := figurlData(bare(body)); data != "" {
			u, err := Parse(data)
			if err != nil {
				err = fmt.Errorf("the data of the figurl link: %w", err)
			}
			return u, err
		}
	}
	if why := whyNot(scheme); why != "" && rest != "" {
		return URI{}, fault.Invalid.Errorf("%.200q %s", bare(body), why)
	}
	name, err := cas.ParseName(s)
	return URI{Name: name}, err
}

// String returns u without its decorations.
func (u URI) String() string {
	if u.Indexed {
		return strings.Join(append([]string{"sha1dir://" + u.Name.SHA1.String()}, u.Path...), "/")
	}
	if c := u.ChunkOf; c != nil {
		return fmt.Sprintf("sha1://%s?chunkOf=%s~%d~%d", u.Name.SHA1, c.File, c.Start, c.End)
	}
	return u.Name.String()
}

// bare drops what pasting leaves at the end of a form that holds no path.
func bare(s string) string {
	return strings.TrimRight(text.Unwrap(s), "\"'`>”’» \r\n\ufeff\u200b")
}

func parseFile(s string) (u URI, err error) {
	if u.Name, err = cas.ParseName(s); err != nil {
		return URI{}, err
	}
	_, query, _ := strings.Cut(bare(s), "?")
	query, _, _ = strings.Cut(query, "?")
	u.Name.Label = cmp.Or(u.Name.Label, parameter(query, "label"))
	if chunk := parameter(query, "chunkOf"); chunk != "" {
		if u.ChunkOf, err = parseRange(chunk); err != nil {
			return URI{}, err
		}
		if u.ChunkOf.File == u.Name.SHA1 {
			u.ChunkOf = nil // a file of one page is its own chunk
		}
	}
	return u, nil
}

func parseRange(s string) (*Range, error) {
	if fields := strings.Split(s, "~"); len(fields) == 3 {
		file, badFile := cas.ParseSHA1(fields[0])
		start, badStart := strconv.ParseUint(fields[1], 10, 63)
		end, badEnd := strconv.ParseUint(fields[2], 10, 63)
		if cmp.Or(badFile, badStart, badEnd) == nil && start <= end {
			return &Range{file, int64(start), int64(end)}, nil
		}
	}
	return nil, fault.Invalid.Errorf("chunkOf=%.100q is not SHA1~START~END, with the start at or before the end", s)
}

// parseIndexed takes a sha1dir:// URI spelled as sha1://, whose label is then the path.
func parseIndexed(s string) (URI, error) {
	name, err := cas.ParseName(s)
	if err != nil {
		return URI{}, err
	}
	u := URI{Name: cas.Name{SHA1: name.SHA1}, Indexed: true}
	for part := range strings.SplitSeq(name.Label, "/") {
		switch part {
		case "", ".":
		case "..":
			return URI{}, fault.Invalid.Errorf(`path %.200q has "..": name the file from the top of the directory`, name.Label)
		default:
			u.Path = append(u.Path, part)
		}
	}
	return u, nil
}

// parseZoned reads kachery:ZONE:sha1:H[:label]. A hash means the same in every zone.
func parseZoned(s string) (u URI, err error) {
	fields := strings.SplitN(s, ":", 5)
	if len(fields) < 4 || !strings.EqualFold(fields[2], "sha1") {
		return URI{}, fault.Invalid.Errorf("%.200q is not kachery:ZONE:sha1:HASH: check that it was copied whole", s)
	}
	if len(fields) == 5 {
		u.Name.Label = unescape(fields[4])
	}
	u.Name.SHA1, err = cas.ParseSHA1(fields[3])
	return u, err
}

// figurlData returns the URI that a figurl link shows, or "" for another link.
func figurlData(link string) string {
	address, query, _ := strings.Cut(link, "?")
	_, address, _ = strings.Cut(address, "://")
	host, _, _ := strings.Cut(strings.ToLower(address), "/")
	if host != "figurl.org" && !strings.HasSuffix(host, ".figurl.org") {
		return ""
	}
	query, _, _ = strings.Cut(query, "#")
	return parameter(query, "d")
}

// parameter returns the first value of key. Package url would refuse a query
// with a bare % or a semicolon, which published URIs have.
func parameter(query, key string) string {
	for pair := range strings.SplitSeq(query, "&") {
		if name, value, _ := strings.Cut(pair, "="); value != "" && strings.EqualFold(name, key) {
			return unescape(value)
		}
	}
	return ""
}

func unescape(s string) string {
	if plain, err := url.PathUnescape(s); err == nil {
		return plain
	}
	return s
}

// whyNot explains a scheme of kachery's that names no content here.
func whyNot(scheme string) string {
	const download = ", and Surety contacts no outside host\ndownload it, store it with `surety put`, and use the URI that this prints"
	const askAuthor = "\nask its author for the sha1:// URI, or for the file"
	switch scheme {
	case "feed":
		return "is a feed, not a file\nread it with `surety feed read`"
	case "workspace":
		return "is a sortingview workspace, which is a feed and not a file\nread it with `surety feed read feed://ID`, where ID is its 64 hex digits"
	case "md5", "md5dir":
		return "names content by MD5, and Surety finds content only by SHA-1 or CID\nif you have the file, store it with `surety put`, and use the URI that this prints"
	case "sha1-enc":
		return "is a hash that only kachery's cloud service could decrypt" + askAuthor
	case "jot":
		return "is a changeable value that a figurl service kept, and holds no hash" + askAuthor
	case "key":
		return "is a changeable value that the pairio service kept, and holds no hash" + askAuthor
	case "kachery-feed":
		return "is a feed that kachery's cloud service kept, with no key to check it by\nask its author for the messages, and add them to a feed with `surety feed append`"
	case "zenodo", "zenodo-sandbox":
		return "is a file of a Zenodo record" + download
	case "gh", "github":
		return "is a file on GitHub" + download
	case "http", "https":
		return "is a web address" + download
	}
	return ""
}
