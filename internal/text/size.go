package text

import (
	"errors"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// sizePattern takes a comma only between thousands: "1,5 GB" is not guessed at.
var sizePattern = regexp.MustCompile(`^((?:\d{1,19}|\d{1,3}(?:,\d{3}){1,6})(?:\.\d{1,19})?)\p{Zs}*(?:([kmgtpe])(i?))?b?$`)

const sizePrefixes = "kmgtpe"

// ParseSize reads a number of bytes, such as 4096, 20MB or 1.5 GiB. It uses no
// floating point, so every machine gets the same answer.
func ParseSize(typed string) (int64, error) {
	if m := sizePattern.FindStringSubmatch(strings.ToLower(Unwrap(typed))); m != nil {
		size, _ := new(big.Rat).SetString(strings.ReplaceAll(m[1], ",", ""))
		step := big.NewRat(1000, 1)
		if m[3] != "" {
			step = big.NewRat(1024, 1)
		}
		for i := 0; m[2] != "" && i <= strings.Index(sizePrefixes, m[2]); i++ {
			size.Mul(size, step)
		}
		if whole := new(big.Int).Quo(size.Num(), size.Denom()); whole.IsInt64() {
			return whole.Int64(), nil
		}
	}
	return 0, errors.New("write a size like 4096, 20MB or 1.5 GiB")
}

// FormatSize writes a size exactly, in the largest binary unit that divides it.
func FormatSize(n int64) string {
	unit := ""
	for i := 0; n != 0 && n%1024 == 0; i++ {
		n, unit = n/1024, strings.ToUpper(sizePrefixes[i:i+1])+"iB"
	}
	return strconv.FormatInt(n, 10) + unit
}
