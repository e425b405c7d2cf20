package scenario

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/text"
)

// A setter reads the words of one value: several if it is a list.
type setter func(words []string) error

func clean(word string) string { return strings.ToLower(text.Unwrap(word)) }

func single[T any](into *T, parse func(string) (T, error)) setter {
	return func(words []string) (err error) {
		if len(words) != 1 {
			return errors.New("give one value, not a list")
		}
		*into, err = parse(words[0])
		return err
	}
}

func prose(into *string) setter {
	return single(into, func(s string) (string, error) { return strings.TrimSpace(s), nil })
}

// list also takes one string with commas.
func list(into *[]string) setter {
	return func(words []string) error {
		*into = nil
		for word := range strings.SplitSeq(strings.Join(words, ","), ",") {
			if word = clean(word); word != "" {
				*into = append(*into, word)
			}
		}
		return nil
	}
}

func oneOf[T ~string](into *T, choices ...string) setter {
	return single(into, func(s string) (T, error) {
		if s = clean(s); !slices.Contains(choices, s) {
			return "", fmt.Errorf("%.64q is unknown; the nearest is %q\nthe choices are %s", s, text.Nearest(s, choices), strings.Join(choices, ", "))
		}
		return T(s), nil
	})
}

func whole(into *int, least, most int) setter {
	return single(into, func(s string) (int, error) {
		n, err := bond.ParseCredit(clean(s))
		if err != nil || n < bond.Credit(least) || n > bond.Credit(most) {
			return 0, fmt.Errorf("give a whole number from %d to %d, not %.64q", least, most, s)
		}
		return int(n), nil
	})
}

func number(s string) (float64, error) {
	return strconv.ParseFloat(strings.ReplaceAll(strings.TrimSpace(s), "_", ""), 64)
}

func rate(into *float64, most float64) setter {
	return single(into, func(s string) (float64, error) {
		if n, err := number(strings.TrimSuffix(clean(s), "/s")); err == nil && n >= 0 && n <= most {
			return n, nil
		}
		return 0, fmt.Errorf("give a number a second from 0 to %g, not %.64q", most, s)
	})
}

func share(into *float64, most float64) setter {
	return single(into, func(s string) (float64, error) {
		digits, percent := strings.CutSuffix(clean(s), "%")
		n, err := number(digits)
		if percent {
			n /= 100
		}
		if err == nil && n >= 0 && n <= most {
			return n, nil
		}
		return 0, fmt.Errorf(`give a share from 0 to %g, such as 0.01 or "1%%", not %.64q`, most, s)
	})
}

func parseSpan(s string, most time.Duration) (time.Duration, error) {
	d, err := bond.ParseDuration(s)
	if err == nil && d > most {
		err = fmt.Errorf("%s is over the limit of %s", s, most)
	}
	return d, err
}

func span(into *time.Duration, most time.Duration) setter {
	return single(into, func(s string) (time.Duration, error) { return parseSpan(clean(s), most) })
}

func offset(into *time.Duration, most time.Duration) setter {
	return single(into, func(s string) (time.Duration, error) {
		length, negative := strings.CutPrefix(strings.TrimPrefix(clean(s), "+"), "-")
		d, err := parseSpan(length, most)
		if negative {
			d = -d
		}
		return d, err
	})
}

func size(into *int64, least, most int64) setter {
	return single(into, func(s string) (int64, error) {
		n, err := text.ParseSize(strings.ReplaceAll(s, "_", ""))
		if err == nil && (n < least || n > most) {
			err = fmt.Errorf("give a size from %s to %s", text.FormatSize(least), text.FormatSize(most))
		}
		return n, err
	})
}

// speedPattern splits a bandwidth into its amount, the amount's prefix, and its unit.
var speedPattern = regexp.MustCompile(`(?i)^(.*?(?:([kmgtpe])i?)?)(bit|bps|b|)(?:/s)?$`)

// speed reads bytes a second, as "10MB/s" or "10MBps", or bits, as "80Mbit/s" or "80Mbps".
func speed(into *int64) setter {
	return single(into, func(s string) (int64, error) {
		const advice = `write a bandwidth like "10MB/s" or "100Mbit/s"`
		if word := clean(s); word == "none" || word == "unlimited" {
			return 0, nil
		}
		m := speedPattern.FindStringSubmatch(text.Unwrap(s))
		if m == nil {
			return 0, errors.New(advice)
		}
		amount, prefix, unit := m[1], m[2], m[3]
		n, err := text.ParseSize(strings.ReplaceAll(amount, "_", ""))
		switch {
		case err != nil:
			return 0, errors.New(advice)
		case unit == "BPS" || unit == "b" && prefix == strings.ToLower(prefix): // all in one case, which tells nothing
			return 0, fmt.Errorf("%.64q could be bits or bytes; %s", s, advice)
		case strings.EqualFold(unit, "bit") || strings.HasPrefix(unit, "b"):
			return n/8 + min(n%8, 1), nil
		}
		return n, nil
	})
}
