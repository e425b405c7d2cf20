package gateway

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"sync"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
)

// uploads bounds what uploaders have the gateway do at once. The zero value is ready.
type uploads struct {
	bodies, requests seats
}

// seatLimit is how many requests may be under way: in all, and of one account.
type seatLimit struct{ all, each int }

var (
	bodyLimit    = seatLimit{128, 16} // each takes 1 to 8 MiB of memory
	requestLimit = seatLimit{64, 16}  // quotes and transactions
)

// seats counts requests by account.
type seats struct {
	mu    sync.Mutex
	all   int
	taken map[bond.Account]int
}

func (s *seats) take(a bond.Account, limit seatLimit) (leave func(), _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.all >= limit.all || s.taken[a] >= limit.each {
		return nil, problem(http.StatusTooManyRequests, fault.Unavailable.Errorf(
			"the gateway takes %d such requests at once, and %d of one account\ntry again in a moment", limit.all, limit.each))
	}
	if s.taken == nil {
		s.taken = map[bond.Account]int{}
	}
	s.all++
	s.taken[a]++
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.all--
		if s.taken[a]--; s.taken[a] == 0 {
			delete(s.taken, a)
		}
	}, nil
}

// serveUploader serves /ledger and /upload. Their failures are problems in JSON, which keep their kinds.
func (s *Server) serveUploader(x *exchange) error {
	serve := s.serveUpload
	if x.route.segments[0] == wire.LedgerRoute {
		serve = s.serveLedger
	}
	x.set("Cache-Control", "no-store")
	if x.r.ContentLength != 0 && x.r.ProtoMajor == 1 {
		x.set("Connection", "close") // or net/http would wait for an unread body before it answers
	}
	err := serve(x)
	if err == nil {
		return nil
	}
	p, ok := errors.AsType[*wire.Problem](err)
	if !ok && fault.Of(err) == fault.Other {
		return err
	} else if !ok {
		p = wire.ProblemOf(err)
	}
	if errors.As(err, new(channelListed)) {
		x.set(wire.ListHeader, wire.ChannelList)
	}
	switch p.Status {
	case http.StatusUnauthorized:
		x.set("Www-Authenticate", "Bearer")
	case http.StatusServiceUnavailable, http.StatusTooManyRequests:
		x.set("Retry-After", "5")
	}
	s.Log.Debug("the gateway refused an uploader", "path", x.route.path(), "err", err)
	return answer(x, p.Status, "application/problem+json", p)
}

// problem gives err a status other than that of its kind.
func problem(status int, err error) error {
	p := wire.ProblemOf(err)
	p.Status, p.Title = status, http.StatusText(status)
	return p
}

func notAllowed(x *exchange, methods string) error {
	x.set("Allow", methods)
	return problem(http.StatusMethodNotAllowed, fault.Invalid.Errorf("this route takes %s", methods))
}

func answer[T any](x *exchange, status int, kind string, body T) error {
	data, err := json.Marshal(body)
	if err != nil {
		return err
	}
	data = append(data, '\n')
	x.set("Content-Type", kind)
	x.set("Content-Length", strconv.Itoa(len(data)))
	x.status, x.held = status, data
	return nil
}

func succeed[T any](x *exchange, body T) error {
	return answer(x, http.StatusOK, "application/json", body)
}
