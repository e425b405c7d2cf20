package main

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/text"
)

// sizeValue is a flag for a number of bytes, such as 20MB or 1.5 GiB.
type sizeValue int64

// sizePattern takes a comma only between thousands: "1,5 GB" is not guessed at.
var sizePattern = regexp.MustCompile(`^(\d+|\d{1,3}(,\d{3})+)(\.\d+)? *[A-Za-z]*$`)

func (v *sizeValue) Set(typed string) error {
	typed = text.Unwrap(typed)
	n, err := strconv.ParseUint(typed, 10, 63)
	if err != nil && sizePattern.MatchString(typed) {
		n, err = humanize.ParseBytes(typed)
	}
	if err != nil || n > math.MaxInt64 {
		return errors.New("write a size like 4096, 20MB or 1.5 GiB")
	}
	*v = sizeValue(n)
	return nil
}

func (v *sizeValue) String() string { return strconv.FormatInt(max(int64(*v), 0), 10) }
func (v *sizeValue) Type() string   { return "SIZE" }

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
