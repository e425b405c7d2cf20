package gateway

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/internal/wire"
)

// The first segment of each kind of path.
const (
	bySHA1    = "sha1"
	byCID     = "ipfs"
	byService = "service"
	byFeed    = "feed"
	byLink    = "link"
)

const (
	// maxSegments is the depth of the deepest tree, and some for the route.
	maxSegments = 1100
	// maxCIDText admits the longest inline block, in any base that fits a URL.
	maxCIDText = 512
)

// route is what a request's URL names.
type route struct {
	link     string   // the pass in front of the path, if any
	segments []string // decoded; the first is the kind
	// hosted is set if the host names the service, and the URL's path begins at segments[2].
	hosted bool
	slash  bool // the path ends in one
}

// escaped returns the URL's path for some segments.
func escaped(segments []string) string {
	var b strings.Builder
	for _, segment := range segments {
		b.WriteString("/" + url.PathEscape(segment))
	}
	return b.String()
}

// path is for the log, and so leaves the link out.
func (r route) path() string { return escaped(r.segments) }

// portable is the path that any gateway of the channel takes.
func (r route) portable() string {
	if r.link == "" {
		return r.path()
	}
	return escaped([]string{byLink, r.link}) + r.path()
}

// own is the path as this host takes it.
func (r route) own() string {
	if r.hosted {
		return escaped(r.segments[2:])
	}
	return r.portable()
}

// forUploaders is never true under a service's host or a link, where stored pages run.
func (r route) forUploaders() bool {
	return r.link == "" && len(r.segments) > 0 && (r.segments[0] == wire.LedgerRoute || r.segments[0] == wire.UploadRoute)
}

func (x *exchange) reads() bool { return x.r.Method == http.MethodGet || x.r.Method == http.MethodHead }

func cleanDomain(typed string) (string, error) {
	domain := strings.Trim(strings.TrimPrefix(strings.ToLower(text.Unwrap(typed)), "*"), ".")
	if strings.ContainsFunc(domain, func(r rune) bool { return !strings.ContainsRune("abcdefghijklmnopqrstuvwxyz0123456789.-", r) }) {
		return "", fault.Invalid.Errorf("%.100q is not a domain\ngive gateway-domain a name like sites.example.org, in ASCII and with no scheme or port", typed)
	}
	return domain, nil
}

// serviceAt returns the service that has this host for its origin, if one does.
func serviceAt(host, domain string) (string, bool) {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	host = strings.ToLower(strings.TrimSuffix(host, "."))
	service, parent, _ := strings.Cut(host, ".")
	return service, host != domain && parent != "" && (parent == "localhost" || parent == domain)
}

func parseRoute(host, path, domain string) (r route, _ error) {
	if service, ok := serviceAt(host, domain); ok {
		r.hosted, r.segments = true, []string{byService, service}
	}
	for segment := range strings.SplitSeq(path, "/") {
		switch {
		case segment == "." || segment == "..":
			return route{}, refusal{http.StatusBadRequest, `a path cannot have "." or ".."`}
		case len(r.segments) == maxSegments:
			return route{}, refusal{http.StatusRequestURITooLong, fmt.Sprintf("a path has up to %d parts", maxSegments)}
		case segment != "":
			r.segments = append(r.segments, segment)
		}
	}
	if len(r.segments) >= 2 && r.segments[0] == byLink {
		r.link, r.segments = r.segments[1], r.segments[2:]
	}
	r.slash = strings.HasSuffix(path, "/")
	return r, nil
}

func (s *Server) route(x *exchange) (err error) {
	if x.r.ContentLength != 0 { // net/http waits for a body before it answers
		_ = http.NewResponseController(x.w).SetReadDeadline(time.Now().Add(headerTimeout)) // both protocols have it
	}
	if x.r.Method == http.MethodOptions {
		x.set("Access-Control-Max-Age", "86400")
		return nil
	}
	if x.route, err = parseRoute(x.r.Host, x.r.URL.Path, s.Domain); err != nil {
		return err
	}
	segments := x.route.segments
	if x.route.forUploaders() {
		return s.serveUploader(x)
	} else if !x.reads() {
		return refusal{http.StatusMethodNotAllowed, "this path is only read: uploads go to /upload/CID, with a token from `surety put --via URL --commit-only`"}
	}
	if len(segments) < 2 || !slices.Contains([]string{bySHA1, byCID, byService, byFeed}, segments[0]) {
		return refusal{http.StatusNotFound, "this is a Surety gateway: ask for /sha1/HASH, /ipfs/CID/path, /service/NAME/path or /feed/ID"}
	}
	grants, err := s.admit(x)
	if err != nil {
		return err
	}
	switch segments[0] {
	case bySHA1:
		return s.serveSHA1(x, grants)
	case byCID:
		return s.serveCID(x, grants)
	case byService:
		return s.serveService(x, grants)
	}
	return s.serveFeed(x, grants)
}

func malformed(err error) error { return refusal{http.StatusBadRequest, err.Error()} }

// serveSHA1 serves /sha1/HASH[.ext][/label].
func (s *Server) serveSHA1(x *exchange, grants []grant) error {
	segments := x.route.segments
	hash, extension, dotted := strings.Cut(segments[1], ".")
	sum, err := cas.ParseSHA1(hash)
	if err != nil {
		return malformed(err)
	}
	c, err := s.open(x, grants, cas.Name{SHA1: sum})
	if err != nil {
		return err
	}
	defer c.close()
	t, err := s.resolve(x.r.Context(), c, nil)
	if err != nil {
		return err
	} else if t.Dir || t.Symlink || c.place.Offset+c.place.Length > t.Size {
		return fault.Invalid.Errorf("%s is not the file that %s was recorded as", t.id, sum)
	}
	f := file{content: c, target: t, offset: c.place.Offset, size: c.place.Length, tag: sum.String(), name: c.label}
	if len(segments) > 2 {
		f.name = segments[len(segments)-1]
	} else if dotted {
		f.name = hash + "." + extension
	}
	f.download = f.name
	x.cacheable(immutable)
	return x.serveFile(f)
}

// serveCID serves /ipfs/CID[/path].
func (s *Server) serveCID(x *exchange, grants []grant) error {
	typed := x.route.segments[1]
	if len(typed) > maxCIDText {
		return malformed(fmt.Errorf("a CID has up to %d characters", maxCIDText))
	}
	id, err := cid.Decode(typed)
	if err != nil {
		id, err = cid.Decode(strings.ToLower(typed))
	}
	if err != nil {
		return malformed(fmt.Errorf("%.200q is not a CID: check that it was copied whole", typed))
	}
	c, err := s.open(x, grants, cas.Name{CID: id})
	if err != nil {
		return err
	}
	defer c.close()
	if path := x.r.URL.Path; x.route.link == "" && !strings.ContainsFunc(path, func(r rune) bool { return r < ' ' || r > '~' }) {
		x.set("X-Ipfs-Path", path) // for clients from before Ipfs-Uri
	}
	return s.serveTree(x, c, x.route.segments[2:])
}
