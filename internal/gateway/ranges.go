package gateway

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
)

// maxRanges bounds the ranges of one request, each of which costs a block's check.
const maxRanges = 1024

// byteRange is some bytes of a file. The end is exclusive.
type byteRange struct{ start, end int64 }

func (r byteRange) of(size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", r.start, r.end-1, size)
}

func unsatisfiable(format string, args ...any) error {
	return refusal{http.StatusRequestedRangeNotSatisfiable, fmt.Sprintf(format, args...)}
}

// parseRanges reads a Range header. It returns nil for the whole file: if there
// is none, if its unit is unknown, or if its ranges overlap to more than that.
func parseRanges(header string, size int64) (ranges []byteRange, _ error) {
	unit, list, _ := strings.Cut(header, "=")
	if !strings.EqualFold(strings.TrimSpace(unit), "bytes") || size == 0 {
		return nil, nil
	}
	if strings.Count(list, ",") >= maxRanges {
		return nil, unsatisfiable("a request may have up to %d ranges", maxRanges)
	}
	var total int64
	for spec := range strings.SplitSeq(list, ",") {
		if spec = strings.TrimSpace(spec); spec == "" {
			continue
		}
		r, ok := parseRange(spec, size)
		if !ok {
			return nil, unsatisfiable("%.80q is not a range: write it like bytes=0-99, bytes=100- or bytes=-100", spec)
		} else if r.start < r.end {
			ranges, total = append(ranges, r), min(total+r.end-r.start, size+1)
		}
	}
	if ranges == nil {
		return nil, unsatisfiable("the file has %d bytes", size)
	} else if total > size {
		return nil, nil
	}
	return ranges, nil
}

// parseRange returns an empty range for one that lies outside the file.
func parseRange(spec string, size int64) (_ byteRange, ok bool) {
	before, after, dashed := strings.Cut(spec, "-")
	first, hasFirst := offsetOf(before)
	last, hasLast := offsetOf(after)
	switch {
	case before == "":
		return byteRange{max(size-last, 0), size}, hasLast
	case after == "":
		return byteRange{first, size}, hasFirst && dashed
	}
	return byteRange{first, min(last, size-1) + 1}, hasFirst && hasLast && first <= last
}

// offsetOf reads digits. A number that is too large lies past any file.
func offsetOf(digits string) (int64, bool) {
	n, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 63)
	if errors.Is(err, strconv.ErrRange) {
		return math.MaxInt64, true
	}
	return int64(n), err == nil
}

// part is a range, after its header in a multipart body.
type part struct {
	byteRange
	header string
}

func multipart(ranges []byteRange, size int64, kind, boundary string) (parts []part, last string) {
	for i, r := range ranges {
		header := fmt.Sprintf("\r\n--%s\r\nContent-Range: %s\r\nContent-Type: %s\r\n\r\n", boundary, r.of(size), kind)
		if i == 0 {
			header = header[2:]
		}
		parts = append(parts, part{r, header})
	}
	return parts, "\r\n--" + boundary + "--\r\n"
}

// lists reports whether a condition's list of ETags has tag, or is "*".
func lists(values []string, tag string, weakToo bool) bool {
	for _, value := range values {
		for listed := range strings.SplitSeq(value, ",") {
			if listed = strings.TrimSpace(listed); listed == tag || listed == "*" || weakToo && listed == "W/"+tag {
				return true
			}
		}
	}
	return false
}
