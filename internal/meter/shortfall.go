package meter

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// shortfall refuses bytes that an account cannot pay for. Whoever has one of its
// links may read this, so it does not tell the balance.
type shortfall struct {
	size  uint64
	price bond.Credit
	// By how much the balance and the cap fall short. One may be 0.
	credit, limit uint64
}

// Error is one line, since a downloader shows no more of each source's refusal.
func (s shortfall) Error() string {
	var causes []string
	if s.credit > 0 {
		causes = append(causes, fmt.Sprintf("the account lacks %d credit: the channel's owner can give more with `surety credit issue`", s.credit))
	}
	if s.limit > 0 {
		causes = append(causes, fmt.Sprintf("the account's daily cap is %d too low: raise it with `surety credit cap AMOUNT`, or wait until 00:00 UTC", s.limit))
	}
	return fmt.Sprintf("the next %d bytes go past today's free allowance here, at %d credit a byte, and %s", s.size, s.price, strings.Join(causes, "; and "))
}

func (shortfall) Unwrap() error { return fault.Refused }

// HTTPStatus is for the gateway.
func (shortfall) HTTPStatus() int { return http.StatusPaymentRequired }
