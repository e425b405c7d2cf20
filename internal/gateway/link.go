package gateway

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"strings"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/sign"
)

const (
	linkPurpose sign.Purpose = "gateway-pass/1"
	linkVersion              = 1
	linkBody                 = 1 + ed25519.PublicKeySize + 8 + 2
)

var linkText = base64.RawURLEncoding.Strict()

// Link returns the path at which any gateway of a channel serves a route to
// anyone. Each segment of the route is as url.PathEscape gives it.
func Link(key ed25519.PrivateKey, channel bond.ChannelID, expires time.Time, route string) string {
	scope := strings.TrimSuffix(route, "/")
	if rest, ok := strings.CutPrefix(route, "/"+bySHA1+"/"); ok {
		hash, _, _ := strings.Cut(rest, "/") // the label is the reader's to change
		scope = escaped([]string{bySHA1, hash})
	}
	account := bond.AccountOf(key)
	body := binary.BigEndian.AppendUint64(append([]byte{linkVersion}, account[:]...), uint64(expires.Unix()))
	body = binary.BigEndian.AppendUint16(body, uint16(strings.Count(scope, "/")))
	signature := linkPurpose.Sign(key, channel[:], append(body, scope...))
	return escaped([]string{byLink, linkText.EncodeToString(append(body, signature...))}) + route
}

// parseLink returns what a link says, and the bytes that it says it in.
func parseLink(typed string) (p pass, body, signature []byte, ok bool) {
	b, err := linkText.DecodeString(typed)
	if err != nil || len(b) != linkBody+ed25519.SignatureSize || b[0] != linkVersion {
		return p, nil, nil, false
	}
	fields := b[1+copy(p.account[:], b[1:]):]
	p.expires, p.depth = time.Unix(int64(binary.BigEndian.Uint64(fields)), 0), int(binary.BigEndian.Uint16(fields[8:]))
	return p, b[:linkBody:linkBody], b[linkBody:], true
}

// checkLink returns the pass of a route's link, if it was signed for that route on one of the channels.
func (s *Server) checkLink(r route, channels []*channel) (*pass, error) {
	p, body, signature, ok := parseLink(r.link)
	if !ok || p.depth == 0 || p.depth > len(r.segments) {
		return nil, errBadLink
	}
	scope := escaped(r.segments[:p.depth])
	if checked, known := s.links.Get(r.link + scope); known {
		return checked, nil
	}
	for _, p.channel = range channels {
		if id := p.channel.Ledger.ID(); linkPurpose.Verify(p.account[:], id[:], append(body, scope...), signature) {
			s.links.Add(r.link+scope, &p)
			return &p, nil
		}
	}
	return nil, errBadLink
}
