// Package text reads what people type and save, and prints what others chose.
package text

import (
	"bytes"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns a text file as UTF-8, without a byte-order mark and with \n
// ending its lines. It reads UTF-16 too; without a mark, if it starts in ASCII.
func Decode(data []byte) string {
	fallback := transform.Transformer(transform.Nop)
	if len(data) >= 2 && (data[0] == 0) != (data[1] == 0) {
		fallback = xunicode.UTF16(xunicode.Endianness(data[1] == 0), xunicode.IgnoreBOM).NewDecoder()
	}
	if decoded, _, err := transform.Bytes(xunicode.BOMOverride(fallback), data); err == nil {
		data = decoded
	}
	data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
	return strings.ReplaceAll(string(data), "\r", "\n")
}

// Unwrap strips the spaces and quotes that come along when a word is pasted.
func Unwrap(s string) string {
	return strings.TrimFunc(s, func(r rune) bool {
		return unicode.IsSpace(r) || strings.ContainsRune("\"'`‘’“”<>\ufeff\u200b", r)
	})
}

// Safe returns s as it is, or quoted if it could break a line or drive a terminal.
func Safe(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return s
	}
	return strconv.QuoteToGraphic(s)
}
