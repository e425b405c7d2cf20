package gateway

import (
	"errors"
	"net/http"
	"strings"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// serveService serves /service/NAME[/path].
func (s *Server) serveService(x *exchange, grants []grant) error {
	g, name, rest, err := resolveName(x, grants)
	for err == nil {
		failure := s.serveName(x, g, name, rest)
		if failure == nil || x.begun || errors.Is(failure, errElsewhere) {
			return failure
		}
		// The name may have been replaced meanwhile, and its old object removed.
		g.sync(x.r.Context())
		tried := name.CID
		if g, name, rest, err = resolveName(x, grants); err == nil && name.CID == tried {
			return failure
		}
		x.reset()
	}
	return err
}

func (s *Server) serveName(x *exchange, g grant, name bond.Name, rest []string) error {
	c, err := s.open(x, []grant{g}, cas.Name{CID: name.CID})
	if err != nil {
		return err
	}
	defer c.close()
	if x.route.hosted {
		x.w.Header().Del("Content-Security-Policy") // the origin is the service's own
		x.set("Origin-Agent-Cluster", "?1")         // and document.domain cannot widen it
	}
	return s.serveTree(x, c, rest)
}

// resolveName finds the one channel that has published the request's path.
func resolveName(x *exchange, grants []grant) (found grant, name bond.Name, rest []string, err error) {
	service, path := strings.ToLower(x.route.segments[1]), x.route.segments[2:]
	for _, synced := range []bool{false, true} {
		for _, g := range grants {
			if synced {
				g.sync(x.r.Context())
			}
			n, r, err := g.Ledger.View().Resolve(service, path)
			switch kind := fault.Of(err); {
			case kind == fault.NotFound || kind == fault.Invalid:
			case err != nil:
				return found, name, nil, err
			case found.channel != nil:
				return found, name, nil, refusal{http.StatusConflict, "two of this gateway's channels have a service of that name: its operator can choose one with gateway-channel"}
			default:
				found, name, rest = g, n, r
			}
		}
		if found.channel != nil {
			return found, name, rest, nil
		}
	}
	return found, name, nil, fault.NotFound
}
