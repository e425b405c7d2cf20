package gateway

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
)

const (
	passPurpose sign.Purpose = "gateway-pass/1"
	passVersion              = 1
	passBody                 = 1 + ed25519.PublicKeySize + 8 + 2
	// MaxLife is the longest that a link or a token is made for.
	MaxLife = 3650 * 24 * time.Hour
)

var passText = base64.RawURLEncoding.Strict()

// pass is a member's signed leave to read on one channel. A link is one for a
// path and all under it, and a token is one for every path.
type pass struct {
	account bond.Account
	expires time.Time
	depth   int // the segments of its path
}

func (p pass) body() []byte {
	b := append([]byte{passVersion}, p.account[:]...)
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(b, uint64(p.expires.Unix())), uint16(p.depth))
}

// issue signs for a path as escaped writes it.
func issue(key ed25519.PrivateKey, channel bond.ChannelID, expires time.Time, scope string) string {
	body := pass{bond.AccountOf(key), expires, strings.Count(scope, "/")}.body()
	signature := passPurpose.Sign(key, channel[:], append(body, scope...))
	return passText.EncodeToString(append(body, signature...))
}

// Token returns a bearer token with which an account reads on a channel.
func Token(key ed25519.PrivateKey, channel bond.ChannelID, expires time.Time) string {
	return issue(key, channel, expires, "")
}

// Link returns the path at which any gateway of a channel serves a route to
// anyone. Each segment of the route is as url.PathEscape gives it.
func Link(key ed25519.PrivateKey, channel bond.ChannelID, expires time.Time, route string) string {
	scope := strings.TrimSuffix(route, "/")
	if rest, ok := strings.CutPrefix(route, "/"+bySHA1+"/"); ok {
		hash, _, _ := strings.Cut(rest, "/") // the label is the reader's to change
		scope = escaped([]string{bySHA1, hash})
	}
	return escaped([]string{byLink, issue(key, channel, expires, scope)}) + route
}

func parsePass(typed string) (p pass, signature []byte, ok bool) {
	b, err := passText.DecodeString(typed)
	if err != nil || len(b) != passBody+ed25519.SignatureSize || b[0] != passVersion {
		return p, nil, false
	}
	fields := b[1+copy(p.account[:], b[1:]):]
	p.expires, p.depth = time.Unix(int64(binary.BigEndian.Uint64(fields)), 0), int(binary.BigEndian.Uint16(fields[8:]))
	return p, b[passBody:], true
}

// checkedPass is a pass whose signature is good for a path on a channel.
type checkedPass struct {
	pass
	channel *channel
}

func unauthorized(format string, args ...any) error {
	return refusal{http.StatusUnauthorized, fmt.Sprintf(format, args...)}
}

// checkPass returns the request's link or token, or nil if it has neither.
func (s *Server) checkPass(x *exchange, channels []*channel) (*checkedPass, error) {
	what, typed := "link", x.route.link
	if typed == "" {
		scheme, token, _ := strings.Cut(x.r.Header.Get("Authorization"), " ")
		if !strings.EqualFold(scheme, "Bearer") {
			return nil, nil
		}
		what, typed = "token", strings.TrimSpace(token)
	}
	p, signature, ok := parsePass(typed)
	// A token is never taken from a URL, which a stored page could read.
	if ok && p.depth <= len(x.route.segments) && (p.depth > 0) == (x.route.link != "") {
		scope := escaped(x.route.segments[:p.depth])
		checked, known := s.passes.Get(typed + scope)
		for _, c := range channels {
			if id := c.Ledger.ID(); !known && passPurpose.Verify(p.account[:], id[:], append(p.body(), scope...), signature) {
				checked, known = checkedPass{p, c}, true
				s.passes.Add(typed+scope, checked)
			}
		}
		if known && time.Now().After(p.expires) {
			return nil, unauthorized("the %s expired at %s: get a new one with `surety %[1]s`", what, p.expires.UTC().Format(time.RFC3339))
		} else if known {
			return &checked, nil
		}
	}
	return nil, unauthorized("the %s is not valid here: check that it was copied whole, or get a new one with `surety %[1]s`", what)
}

// grant lets a request read on a channel: because of a pass, or else public-reads.
type grant struct {
	*channel
	pass *pass
	// spare is a pass that was not needed, for should the channel become private meanwhile.
	spare *pass
	needs bond.Permission
}

var errPrivate = unauthorized("the channel is private: use a link from `surety link URI`, or send \"Authorization: Bearer TOKEN\" with one from `surety token`")

// holds returns why the grant is not good, by the last known ledger.
func (g grant) holds() error {
	if g.channel == nil {
		return nil
	}
	now := g.standing()
	if !now.public && g.spare != nil {
		g.pass = g.spare
	}
	switch {
	case g.pass == nil && !now.public:
		return errPrivate
	case g.pass != nil:
		m, err := g.Ledger.View().Member(g.pass.account)
		if err != nil && fault.Of(err) != fault.NotFound {
			return err
		} else if err != nil || m.State == bond.StateRemoved || m.Denied&g.needs != 0 {
			return unauthorized("whoever signed this is no member of the channel, or lacks the permission %s", g.needs)
		}
	}
	return now.serving
}

// admit returns the channels on which a request may read. It refuses only after
// it has asked the ledger for news.
func (s *Server) admit(x *exchange) ([]grant, error) {
	channels, needs := s.channels(), bond.RequestFiles
	if x.route.segments[0] == byFeed {
		needs = bond.RequestFeeds
	}
	checked, unfit := s.checkPass(x, channels)
	var refused error
	for _, synced := range []bool{false, true} {
		var grants []grant
		refused = errPrivate
		for _, c := range channels {
			if err := c.await(x.r.Context()); err != nil {
				return nil, err
			} else if synced {
				c.sync(x.r.Context())
			}
			g := grant{channel: c, needs: needs}
			switch {
			case checked == nil || checked.channel != c:
			case c.standing().public:
				g.spare = &checked.pass
			default:
				g.pass = &checked.pass
			}
			if err := g.holds(); err == nil {
				grants = append(grants, g)
			} else if !errors.Is(err, errPrivate) {
				refused = err
			}
		}
		if grants != nil {
			return grants, nil
		}
	}
	if unfit != nil {
		return nil, unfit
	}
	return nil, refused
}
