package node

import (
	"net/url"
	"slices"
	"strings"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const serviceRoute = "/service/"

// address is a path of a service.
type address struct {
	service  string
	segments []string
}

// parseServicePath reads SERVICE, SERVICE:/PATH or SERVICE/PATH, whose path is
// taken as it is, or a route, whose path is percent-escaped.
func parseServicePath(typed string) (a address, err error) {
	rest := strings.TrimSpace(typed)
	if bare := text.Unwrap(rest); !strings.HasPrefix(rest, bare) { // a path may end in a quote
		rest = bare
	}
	rest, escaped := strings.CutPrefix(rest, serviceRoute)
	rest = strings.TrimLeft(rest, "/")
	end := strings.IndexAny(rest+"/", ":/")
	a.service = strings.ToLower(rest[:end])
	if strings.HasPrefix(rest[end:], "://") && slices.Contains([]string{"http", "https", "ipfs", "sha1", "sha1dir"}, a.service) {
		return a, fault.Invalid.Errorf("%.200q is a URI, and names no service\nwrite SERVICE or SERVICE:/PATH, such as docs:/v2", typed)
	}
	for segment := range strings.SplitSeq(strings.TrimPrefix(rest[end:], ":"), "/") {
		if escaped {
			if segment, err = url.PathUnescape(segment); err != nil || strings.Contains(segment, "/") {
				return a, fault.Invalid.Errorf("%.200q has a bad percent-escape\nwrite it as SERVICE:/PATH, which takes none", typed)
			}
		}
		if segment != "" && segment != "." {
			a.segments = append(a.segments, segment)
		}
	}
	if slices.Contains(a.segments, "..") {
		return a, fault.Invalid.Errorf(`%.200q has "..": give the path from the top of the service`, typed)
	}
	return a, bond.CheckService(a.service)
}

// parseBindable is parseServicePath for an address that a name can have.
func parseBindable(typed string) (address, error) {
	a, err := parseServicePath(typed)
	if err != nil {
		return a, err
	}
	return a, bond.CheckPath(a.path())
}

func addressOf(name bond.Name) address {
	return address{name.Service, strings.FieldsFunc(name.Path, func(r rune) bool { return r == '/' })}
}

func (a address) path() string { return strings.Join(a.segments, "/") }

func (a address) String() string { return a.service + ":/" + a.path() }

func (a address) route() string { return serviceRoute + a.service + "/" + escapePath(a.segments...) }

func (a address) describe() client.Address {
	return client.Address{Service: a.service, Path: a.path(), Route: a.route()}
}

func escapePath(segments ...string) string {
	escaped := make([]string, len(segments))
	for i, s := range segments {
		escaped[i] = url.PathEscape(s)
	}
	return strings.Join(escaped, "/")
}

// contentRoute returns the path at which a gateway serves name.
func contentRoute(name cas.Name) string {
	if name.CID.Defined() {
		return "/" + escapePath(slices.Concat([]string{"ipfs", name.CID.String()}, name.Path)...)
	}
	route := "/sha1/" + name.SHA1.String()
	if label := name.Label[strings.LastIndex(name.Label, "/")+1:]; label != "" && label != "." && label != ".." {
		route += "/" + escapePath(label)
	}
	return route
}
