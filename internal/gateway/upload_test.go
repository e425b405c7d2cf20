package gateway

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/surety-store/surety/bond"
)

func TestExtent(t *testing.T) {
	for headers, want := range map[string]*extent{
		"":                                              {0, 10, -1, false},
		"Content-Range: bytes 5-14/20":                  {5, 15, 20, true},
		"Content-Range: Bytes=5-14/*":                   {5, 15, -1, true},
		"Upload-Offset: 5;Upload-Length: 15":            {5, 15, 15, true},
		"Upload-Offset: 6;Upload-Length: 15":            nil,
		"Upload-Offset: -1":                             nil,
		"Upload-Offset: 9223372036854775807":            nil,
		"Content-Range: bytes 5-15/20":                  nil,
		"Content-Range: bytes 5-14/14":                  nil,
		"Content-Range: bytes */20":                     nil,
		"Content-Range: bytes 5-14/20;Upload-Offset: 4": nil,
	} {
		r := &http.Request{Header: http.Header{}, ContentLength: 10}
		for header := range strings.SplitSeq(headers, ";") {
			key, value, _ := strings.Cut(header, ": ")
			r.Header.Set(key, value)
		}
		if got, err := extentOf(r); (err != nil) != (want == nil) || want != nil && got != *want {
			t.Errorf("%q gave %+v, %v", headers, got, err)
		}
	}
}

func TestUploadersAreAnonymousAtFirst(t *testing.T) {
	s := &Server{Config: Config{Log: slog.New(slog.DiscardHandler)}}
	s.anonymous.Store(maxAnonymous)
	w := httptest.NewRecorder()
	s.serve(w, httptest.NewRequest(http.MethodPost, "/ledger/ID/quote", nil))
	if w.Code != http.StatusTooManyRequests || s.anonymous.Load() != maxAnonymous {
		t.Errorf("in a crowd it got %d, and left a count of %d", w.Code, s.anonymous.Load())
	}
}

func TestSeats(t *testing.T) {
	var s seats
	take := func(account byte, want bool) func() {
		t.Helper()
		leave, err := s.take(bond.Account{account}, seatLimit{all: 2, each: 1})
		if (err == nil) != want {
			t.Fatalf("account %d got %v", account, err)
		}
		return leave
	}
	leave := take(1, true)
	take(1, false)
	take(2, true)
	take(3, false)
	leave()
	take(1, true)
}
