package gateway

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	immutable = "public, max-age=29030400, immutable"
	// mutable has a cache ask each time whether a name still leads to what it has.
	mutable   = "public, no-cache"
	indexPage = "index.html"
)

// target is what a path under a CID leads to, which never changes.
type target struct {
	cas.Info
	id    cid.Cid
	way   []cid.Cid // the CID at each step of the path, from the first to id
	roots string    // the CID at each step of the path after the first, each after a comma
	// sniffed is the type of a file by its first bytes, once they have been read.
	sniffed atomic.Pointer[string]
}

// resolve follows a path under the content, unless a blacklist forbids it.
func (s *Server) resolve(ctx context.Context, c *content, path []string) (*target, error) {
	sum := sha256.Sum256([]byte(strings.Join(path, "/")))
	key := c.place.CID.KeyString() + string(sum[:])
	t, known := s.targets.Get(key)
	if !known {
		t = &target{id: c.place.CID, way: []cid.Cid{c.place.CID}}
		var err error
		for _, name := range path {
			if t.id, err = cas.Resolve(ctx, c, t.id, []string{name}); err != nil {
				return nil, err
			}
			t.way, t.roots = append(t.way, t.id), t.roots+","+t.id.String()
		}
	}
	if err := c.clear(ctx, false, t.way...); err != nil {
		return nil, err
	}
	if !known {
		var err error
		if t.Info, err = cas.Inspect(ctx, c, t.id); err != nil {
			return nil, err
		}
		s.targets.Add(key, t)
	}
	if c.local == nil && !c.committed && c.place.Root.CID.Defined() && t.Size > c.place.Root.Size {
		return nil, fault.Unavailable.Errorf("%s is larger than the size that its source is bonded for", t.id)
	}
	return t, nil
}

// serveTree serves a path under a CID. The bytes of a file it sends itself, since
// Boxo gives only one range of them, and reads ten blocks ahead of that.
func (s *Server) serveTree(x *exchange, c *content, path []string) error {
	ctx, fixed := x.r.Context(), x.route.segments[0] == byCID
	x.set("Vary", "Accept")
	if x.query.Get("format") != "" || x.accepts("application/vnd.ip") || x.accepts("application/x-tar") {
		return s.serveIPFS(x, c, path, false)
	}
	t, err := s.resolve(ctx, c, path)
	switch kind := fault.Of(err); {
	case kind == fault.Invalid, kind == fault.NotFound && (fixed || c.place.Root.Graph), err == nil && (t.Symlink || t.Foreign):
		return s.serveIPFS(x, c, path, false)
	case err != nil:
		return err
	case t.Dir && !x.route.slash:
		x.cacheable(mutable)
		x.redirect(http.StatusMovedPermanently, x.route.own()+"/")
		return nil
	}
	f := file{content: c, target: t, size: t.Size, tag: t.id.String()}
	if len(path) == 0 {
		f.tag = c.named.String()
	}
	if segments := x.route.segments; len(segments) > 2 {
		f.name = segments[len(segments)-1]
	}
	if t.Dir {
		index, err := s.resolve(ctx, c, append(path[:len(path):len(path)], indexPage))
		if errors.Is(err, fault.NotFound) || errors.Is(err, fault.Invalid) || err == nil && (index.Dir || index.Symlink) {
			return s.serveIPFS(x, c, path, err != nil)
		} else if err != nil {
			return err
		}
		f.target, f.size, f.name = index, index.Size, indexPage
	}
	if !fixed {
		x.cacheable(mutable)
		return x.serveFile(f)
	}
	x.cacheable(immutable)
	x.set("X-Ipfs-Roots", c.named.String()+t.roots)
	x.set("Ipfs-Uri", ipfsURI(c.named, path, x.route.slash))
	return x.serveFile(f)
}

// ipfsURI returns the canonical URI of a path, in which only unreserved characters are themselves.
func ipfsURI(root cid.Cid, path []string, slash bool) string {
	uri := []byte("ipfs://" + cid.NewCidV1(root.Type(), root.Hash()).String())
	for _, name := range path {
		uri = appendEncoded(append(uri, '/'), name)
	}
	if slash {
		uri = append(uri, '/')
	}
	return string(uri)
}

func appendEncoded(b []byte, s string) []byte {
	for _, c := range []byte(s) {
		if 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' || strings.IndexByte("-._~", c) >= 0 {
			b = append(b, c)
		} else {
			b = fmt.Appendf(b, "%%%02X", c)
		}
	}
	return b
}
