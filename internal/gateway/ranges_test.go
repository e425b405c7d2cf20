package gateway

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestRanges(t *testing.T) {
	for header, want := range map[string]string{
		"":                             "[]",
		"lines=1-2":                    "[]",
		"bytes=0-0":                    "[{0 1}]",
		"Bytes = 10 - 19":              "[{10 20}]",
		"bytes=90-":                    "[{90 100}]",
		"bytes=-5":                     "[{95 100}]",
		"bytes=-500":                   "[{0 100}]",
		"bytes=5-99999999999999999999": "[{5 100}]",
		"bytes=50-59,,0-9,200-300":     "[{50 60} {0 10}]",
		"bytes=0-,0-":                  "[]",
		"bytes=100-":                   "416",
		"bytes=99999999999999999999-":  "416",
		"bytes=-0":                     "416",
		"bytes=5-4":                    "416",
		"bytes=5":                      "416",
		"bytes=--5":                    "416",
		"bytes=+1-2":                   "416",
		"bytes=":                       "416",

		"bytes=0-0" + strings.Repeat(",200-", maxRanges-1): "[{0 1}]",
		"bytes=0-0" + strings.Repeat(",200-", maxRanges):   "416",
	} {
		ranges, err := parseRanges(header, 100)
		got := fmt.Sprint(ranges)
		if err != nil {
			got = fmt.Sprint(refusalFor(err).status)
		}
		if got != want {
			t.Errorf("%.40q gives %s, want %s", header, got, want)
		}
	}
}

func FuzzRanges(f *testing.F) {
	f.Add("bytes=0-5,-3,9-", uint32(12))
	f.Add("bytes=9223372036854775807-9223372036854775807", uint32(1))
	f.Fuzz(func(t *testing.T, header string, size uint32) {
		ranges, _ := parseRanges(header, int64(size))
		var total int64
		for _, r := range ranges {
			total += r.end - r.start
		}
		outside := func(r byteRange) bool { return r.start < 0 || r.start >= r.end || r.end > int64(size) }
		if slices.ContainsFunc(ranges, outside) || total > int64(size) || len(ranges) > maxRanges {
			t.Fatalf("%v of %d bytes", ranges, size)
		}
	})
}
