package gateway

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/internal/wire"
)

// MaxLife is the longest that a link or a token is made for.
const MaxLife = wire.MaxPassLife

var (
	errPrivate  = unauthorized("the channel is private: use a link from `surety link URI`, or send \"Authorization: Bearer TOKEN\" with one from `surety token`")
	errBadLink  = unauthorized("the link is not valid here: check that it was copied whole, or get a new one with `surety link`")
	errNoToken  = unauthorized("that is not a token: check that it was copied whole, or get a new one with `surety token`")
	errBadToken = unauthorized("the token is not valid here: it was ended or replaced by a newer one, or is not this channel's; get a new one with `surety token`")
)

func unauthorized(format string, args ...any) error {
	return refusal{http.StatusUnauthorized, fmt.Sprintf(format, args...)}
}

// pass is a member's leave to read on one channel, at its own cost. A link is
// one for a path and all under it, and a token is one for every path.
type pass struct {
	channel *channel
	account bond.Account
	expires time.Time
	depth   int        // the segments of a link's path
	token   bond.Token // zero for a link
}

// checkPass returns the request's link or token, or nil if it has neither. A
// token is never taken from a URL, which a stored page could read.
func (s *Server) checkPass(x *exchange, channels []*channel) (p *pass, err error) {
	what := "link"
	if x.route.link != "" {
		p, err = s.checkLink(x.route, channels)
	} else if scheme, typed, _ := strings.Cut(x.r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		what = "token"
		p, err = checkToken(text.Unwrap(typed), channels)
	}
	if p != nil && time.Now().After(p.expires) {
		return nil, unauthorized("the %s expired at %s: get a new one with `surety %[1]s`", what, p.expires.UTC().Format(time.RFC3339))
	}
	return p, err
}

// checkToken returns the pass of a token for reading that one of the channels has.
func checkToken(typed string, channels []*channel) (*pass, error) {
	token, ok := bond.ParseToken(typed)
	if !ok {
		return nil, errNoToken
	}
	for _, c := range channels {
		switch g, err := c.standing().grantOf(token); {
		case errors.Is(err, fault.NotFound):
		case err != nil:
			return nil, err
		case g.Serial != 0:
			return nil, unauthorized("the token is for an upload, and does not read: get one that does with `surety token`")
		default:
			return &pass{channel: c, account: token.Account, expires: g.Expires.Std(), token: token}, nil
		}
	}
	return nil, errBadToken
}
