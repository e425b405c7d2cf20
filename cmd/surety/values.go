package main

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/text"
)

// sizeValue is a flag for a number of bytes, such as 20MB or 1.5 GiB.
type sizeValue int64

func (v *sizeValue) Set(typed string) error {
	n, err := text.ParseSize(typed)
	*v = sizeValue(n)
	return err
}

func (v *sizeValue) String() string { return strconv.FormatInt(max(int64(*v), 0), 10) }
func (v *sizeValue) Type() string   { return "SIZE" }

// amountValue is a flag for a whole number, such as 1,000,000 or 1e6.
type amountValue uint64

func (v *amountValue) Set(typed string) error {
	n, err := bond.ParseCredit(typed)
	*v = amountValue(n)
	return err
}

func (v *amountValue) String() string { return strconv.FormatUint(uint64(*v), 10) }
func (v *amountValue) Type() string   { return "AMOUNT" }

// durationValue is a flag for a duration, such as 30s or 7d.
type durationValue time.Duration

func (v *durationValue) Set(typed string) error {
	d, err := bond.ParseDuration(typed)
	*v = durationValue(d)
	return err
}

func (v *durationValue) String() string {
	if *v == 0 {
		return ""
	}
	return time.Duration(*v).String()
}

func (v *durationValue) Type() string { return "DURATION" }

// givenValue is a flag whose variable stays nil unless it is given.
type givenValue[T any] struct {
	into  **T
	kind  string
	parse func(string) (T, error)
}

func given[T any](into **T, kind string, parse func(string) (T, error)) givenValue[T] {
	return givenValue[T]{into, kind, parse}
}

func (v givenValue[T]) Set(typed string) error {
	value, err := v.parse(typed)
	*v.into = &value
	return err
}

func (givenValue[T]) String() string { return "" }
func (v givenValue[T]) Type() string { return v.kind }

func parseRate(typed string) (r home.Rate, _ error) {
	err := r.UnmarshalText([]byte(typed))
	return r, err
}

func parseYesNo(typed string) (bool, error) {
	switch strings.ToLower(text.Unwrap(typed)) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, usagef("it is neither true nor false")
}

// parseCount reads a whole number: 1000000, 1,000,000 or 1e6.
func parseCount(typed string) (int64, error) {
	n, err := bond.ParseCredit(typed)
	if err == nil && n > math.MaxInt64 {
		err = usagef("it is too large")
	}
	return int64(n), err
}

// orNone lets a limit be "none", which is 0.
func orNone(parse func(string) (int64, error)) func(string) (int64, error) {
	return func(typed string) (int64, error) {
		if word := strings.ToLower(text.Unwrap(typed)); word == "none" || word == "unlimited" {
			return 0, nil
		}
		return parse(typed)
	}
}

// bagFlag adds --bag. An empty name, as from a variable that was never set,
// must not pass for no flag at all.
func bagFlag(c *cobra.Command, into *string, usage string) {
	c.Flags().Func("bag", usage, func(typed string) error {
		if *into = typed; text.Unwrap(typed) == "" {
			return usagef("it names no bag")
		}
		return nil
	})
}
