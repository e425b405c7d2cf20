package driver

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/surety-store/surety/internal/fault"
)

const (
	maxKey     = 512 // half of S3's limit; the other half is for the URL's prefix
	maxKeyPart = 255 // a file's name
)

func validKey(key string) bool {
	if len(key) > maxKey || !utf8.ValidString(key) || strings.ContainsFunc(key, unicode.IsControl) || strings.Contains(key, `\`) {
		return false
	}
	for part := range strings.SplitSeq(key, "/") {
		if part == "" || part[0] == '.' || len(part) > maxKeyPart {
			return false
		}
	}
	return true
}

func checkKey(key string) error {
	if validKey(key) {
		return nil
	}
	return fault.Invalid.Errorf("%.80q is not a key: use up to %d bytes without control characters or backslashes, "+
		"in parts of 1 to %d that do not begin with a dot", key, maxKey, maxKeyPart)
}

// checkPrefix accepts what a key can begin with.
func checkPrefix(prefix string) error {
	if prefix == "" {
		return nil
	}
	return checkKey(strings.TrimSuffix(prefix, "/"))
}

func checkRange(key string, offset int64) error {
	if offset < 0 {
		return fault.Invalid.Errorf("cannot read %q from the negative offset %d", key, offset)
	}
	return checkKey(key)
}
