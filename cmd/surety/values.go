package main

import (
	"strconv"
	"time"

	"github.com/surety-store/surety/bond"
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
