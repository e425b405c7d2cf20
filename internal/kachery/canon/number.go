package canon

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/gowebpki/jcs"
)

func ecmaNumber(literal string) string {
	f, _ := strconv.ParseFloat(literal, 64) // infinite if it is out of range
	written, err := jcs.NumberToJSON(f)
	if err != nil {
		return "null"
	}
	return written
}

// exactNumber writes digits with no zero at either end, "e" and an exponent.
func exactNumber(literal string) string {
	unsigned := strings.TrimPrefix(literal, "-")
	sign := literal[:len(literal)-len(unsigned)]
	mantissa, power, _ := strings.Cut(strings.ToLower(unsigned), "e")
	exponent, err := strconv.ParseInt(cmp.Or(power, "0"), 10, 32)
	if err != nil {
		return literal
	}
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimRight(whole+fraction, "0")
	if digits == "" {
		return sign + "0"
	}
	return sign + strings.TrimLeft(digits, "0") + "e" + strconv.FormatInt(exponent+int64(len(whole)-len(digits)), 10)
}
