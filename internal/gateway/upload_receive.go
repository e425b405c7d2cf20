package gateway

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
	"github.com/surety-store/surety/peering"
)

var errDisplaced = problem(http.StatusConflict, fault.Refused.Errorf("a later request has taken over this upload"))

// serveUpload serves /upload/CID[/NAME]. curl adds the name to a URL that ends in a slash.
func (s *Server) serveUpload(x *exchange) error {
	if m := x.r.Method; m != http.MethodHead && m != http.MethodPut && m != http.MethodPatch {
		return notAllowed(x, "HEAD, PUT, PATCH")
	}
	t, err := s.admitUpload(x)
	if err != nil {
		return err
	}
	object := t.commitment.Object
	if segments := x.route.segments; len(segments) < 2 || !strings.EqualFold(segments[1], object.CID.String()) {
		return badToken("the token is for /%s/%s", wire.UploadRoute, object.CID)
	}
	part := peering.Part{Commitment: t.commitment, Token: t.token, CAR: object.Dir || x.query.Get("format") == "car"}
	if !part.CAR {
		x.set(wire.TotalHeader, strconv.FormatInt(object.Size, 10))
	}
	if t.tellOffset(x, part); x.r.Method == http.MethodHead {
		return nil
	}
	return s.receive(x, t, part)
}

func (t ticket) tellOffset(x *exchange, part peering.Part) int64 {
	have := t.Peering.Received(t.commitment.Serial, part.CAR)
	x.set(wire.OffsetHeader, strconv.FormatInt(have, 10))
	return have
}

// fits refuses a request whose headers show that it is not for this object. No byte has come, so nothing is lost.
func (e extent) fits(part peering.Part) error {
	const advice = "the commitment stands: check that this is the file that it was made for"
	switch limit, most := part.Limit(), max(e.offset, e.end, e.total); {
	case most > limit:
		return problem(http.StatusRequestEntityTooLarge, fault.Invalid.Errorf("the upload would have %d bytes, and its token is good for %d\n%s", most, limit, advice))
	case !part.CAR && e.total >= 0 && e.total != limit:
		return fault.Invalid.Errorf("the upload would have %d bytes, and its commitment has %d\n%s", e.total, limit, advice)
	case !part.CAR && !e.partial && e.end >= 0 && e.end != limit:
		return fault.Invalid.Errorf("the body has %d bytes, and its commitment has %d\n%s", e.end, limit, advice)
	}
	return nil
}

func (s *Server) receive(x *exchange, t ticket, part peering.Part) error {
	e, err := extentOf(x.r)
	if err != nil {
		return err
	} else if err := e.fits(part); err != nil {
		return err
	}
	leave, err := s.uploads.bodies.take(t.token.Account, bodyLimit)
	if err != nil {
		return err
	}
	defer leave()

	b := &uploadBody{x: x, done: x.r.ContentLength == 0}
	part.Offset, part.Length, part.Body, part.Displace = e.offset, e.total, b, func() { b.end(errDisplaced) }
	watching, stop := context.WithCancel(s.life)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		if err := t.watch(watching); err != nil {
			b.end(err)
		}
	})
	// What has all come is stored, even if its sender leaves meanwhile.
	whole, err := t.Peering.Receive(s.life, part)
	broken := b.close()
	stop()
	watcher.Wait()
	if whole {
		x.w.Header().Del(wire.OffsetHeader)
		return t.spread(x)
	}
	entry, _ := errors.AsType[*peering.ListedError](err)
	incomplete := errors.Is(err, cas.ErrIncomplete)
	switch have := t.tellOffset(x, part); {
	case entry != nil:
		return blacklisted(entry.List, entry)
	case incomplete && (!e.partial || e.total >= 0):
		return fault.Invalid.Errorf("the CAR file is cut short or lacks blocks after %d bytes, which are kept\nsend the rest, as with `curl -C %[1]d`, or a whole one from the start", have)
	case incomplete:
		return answer(x, http.StatusAccepted, "application/json", wire.Kept{Offset: have})
	case errors.Is(err, peering.ErrSpent):
		return err
	case fault.Of(err) == fault.Corrupt:
		return problem(http.StatusUnprocessableEntity, err)
	case fault.Of(err) == fault.Refused:
		return problem(http.StatusInsufficientStorage, fault.Refused.Errorf("the provider cannot take the upload: %w\nsend it to another", err))
	case err != nil:
		return err
	case broken != nil:
		return broken
	case s.life.Err() != nil:
		return errStopping
	case e.offset > have:
		return problem(http.StatusRequestedRangeNotSatisfiable, fault.Unavailable.Errorf("the provider has %d bytes, so the upload cannot go on from %d\nresume it from there, as with `curl -C %[1]d`", have, e.offset))
	case !e.partial:
		return fault.Invalid.Errorf("the body ended after %d of %d bytes, which are kept\ncheck that this is the right file, or send the rest, as with `curl -C %[1]d`", have, part.Limit())
	default:
		return answer(x, http.StatusAccepted, "application/json", wire.Kept{Offset: have})
	}
}

// spread answers once the holders have the object.
func (t ticket) spread(x *exchange) error {
	holders, err := t.Peering.Spread(x.r.Context(), t.commitment)
	if err != nil {
		return err
	}
	o := t.commitment.Object
	stored := wire.Stored{URI: o.URI(t.commitment.Label), CID: o.CID.String(), Size: o.Size, Holders: nodeNames(holders)}
	if !o.SHA1.IsZero() {
		stored.SHA1 = o.SHA1.String()
	}
	if bag, _ := t.Ledger.View().Bag(t.commitment.Bag); len(holders) < 2 {
		stored.Warning = wire.OneHolder(len(bag.Holders))
	}
	return succeed(x, stored)
}
