package bond

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

// These parsers run inside the rules, so they work in exact fractions where
// the standard library's would use floats.
var (
	groupedNumber = regexp.MustCompile(`^\d{1,3}([, ]\d{3})+$`)
	plainNumber   = regexp.MustCompile(`^\d+(_\d+)*$|^\d+(\.\d+)?e\+?\d{1,2}$`)
	durationPart  = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+) *([a-z]+),? *`)
)

// ParseCredit parses a whole amount: 1000000, 1_000_000, 1,000,000 or 1e6.
func ParseCredit(s string) (Credit, error) {
	text := strings.ToLower(strings.TrimSpace(s))
	if len(text) <= maxSetting && (groupedNumber.MatchString(text) || plainNumber.MatchString(text)) {
		n, ok := new(big.Rat).SetString(strings.NewReplacer(",", "", " ", "", "_", "").Replace(text))
		if ok && n.IsInt() {
			if !n.Num().IsUint64() {
				return 0, fault.Invalid.Errorf("%q is too large an amount", s)
			}
			return Credit(n.Num().Uint64()), nil
		}
	}
	return 0, fault.Invalid.Errorf("%.80q is no amount: write a whole number, such as 1000000, 1,000,000 or 1e6", s)
}

func formatCredit(c Credit) string { return strconv.FormatUint(uint64(c), 10) }

// ParseDuration parses a length of time, such as 90s, 1.5h, 1h30m, 7d or
// "2 weeks". It drops what is less than a millisecond.
func ParseDuration(s string) (time.Duration, error) {
	malformed := fault.Invalid.Errorf("%.80q is no duration: write a number and a unit, such as 90s, 12h or 7d", s)
	text := strings.ToLower(strings.TrimSpace(s))
	if text == "0" {
		return 0, nil
	}
	if text == "" || len(text) > maxSetting {
		return 0, malformed
	}
	total := new(big.Rat)
	for text != "" {
		part := durationPart.FindStringSubmatch(text)
		if part == nil {
			return 0, malformed
		}
		n, ok := new(big.Rat).SetString(part[1])
		unit := durationUnit(part[2])
		if !ok || unit == 0 {
			return 0, malformed
		}
		total.Add(total, n.Mul(n, big.NewRat(int64(unit), 1)))
		text = text[len(part[0]):]
	}
	nanoseconds := new(big.Int).Quo(total.Num(), total.Denom())
	if !nanoseconds.IsInt64() {
		return 0, fault.Invalid.Errorf("%q is too long a duration", s)
	}
	return time.Duration(nanoseconds.Int64()).Truncate(time.Millisecond), nil
}

func durationUnit(name string) time.Duration {
	switch name {
	case "ms":
		return time.Millisecond
	case "s", "sec", "secs", "second", "seconds":
		return time.Second
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return day
	case "w", "week", "weeks":
		return 7 * day
	}
	return 0
}

// formatDuration writes 14d, 24h or 1h30m where the standard form has 336h0m0s.
func formatDuration(d time.Duration) string {
	text := d.String()
	switch {
	case d == 0:
	case d > day && d%day == 0:
		return strconv.FormatInt(int64(d/day), 10) + "d"
	case d%time.Hour == 0:
		return strings.TrimSuffix(text, "0m0s")
	case d%time.Minute == 0:
		return strings.TrimSuffix(text, "0s")
	}
	return text
}

func parseBool(s string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(s)) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fault.Invalid.Errorf("%.80q is neither true nor false", s)
}

func parseCount(s string) (int, error) {
	n, err := strconv.ParseInt(strings.TrimSpace(s), 10, 32)
	if err != nil {
		return 0, fault.Invalid.Errorf("%.80q is no small whole number", s)
	}
	return int(n), nil
}
