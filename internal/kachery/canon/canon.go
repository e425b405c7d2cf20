// Package canon rewrites JSON in the forms that names and signatures are made
// from. Each form has no whitespace and sorted keys. Input that is not one JSON
// value in UTF-8, at most 10,000 levels deep, is fault.Invalid.
package canon

import (
	"fmt"
	"slices"
	"unicode/utf16"
	"unicode/utf8"
)

// JSON returns kachery's canonical JSON. That is RFC 8785, and for what the RFC
// refuses: the last of duplicate keys wins, a number past float64 is null, and
// a lone surrogate stays an escape. A key named __proto__ is like any other.
func JSON(raw []byte) ([]byte, error) {
	return form{number: ecmaNumber}.rewrite(raw)
}

// Exact is JSON without its losses: numbers keep their whole decimal value, as
// digits and an exponent, and duplicate keys stay, in their order.
func Exact(raw []byte) ([]byte, error) {
	return form{number: exactNumber, duplicates: true}.rewrite(raw)
}

type form struct {
	number     func(literal string) string
	duplicates bool
}

func (f form) rewrite(raw []byte) ([]byte, error) {
	if _, err := Depth(raw); err != nil {
		return nil, err
	}
	p := parser{rest: raw}
	return f.value(make([]byte, 0, len(raw)), p.value()), nil
}

func (f form) value(out []byte, v value) []byte {
	switch v.kind {
	case '"':
		return appendText(out, v.text)
	case '[':
		out = append(out, '[')
		for i, item := range v.items {
			if i > 0 {
				out = append(out, ',')
			}
			out = f.value(out, item.value)
		}
		return append(out, ']')
	case '{':
		return f.object(out, v.items)
	case 't', 'f', 'n':
		return append(out, v.literal...)
	default:
		return append(out, f.number(string(v.literal))...)
	}
}

func (f form) object(out []byte, members []item) []byte {
	slices.SortStableFunc(members, func(a, b item) int { return byCodeUnit(a.key, b.key) })
	out = append(out, '{')
	for i, m := range members {
		last := i == len(members)-1
		if !last && !f.duplicates && slices.Equal(m.key, members[i+1].key) {
			continue
		}
		if out = f.value(append(appendText(out, m.key), ':'), m.value); !last {
			out = append(out, ',')
		}
	}
	return append(out, '}')
}

func appendText(out []byte, s []rune) []byte {
	out = append(out, '"')
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			out = append(out, '\\', byte(r))
		case r >= '\b' && r <= '\r' && r != '\v':
			out = append(out, '\\', "btnvfr"[r-'\b'])
		case r < ' ' || utf16.IsSurrogate(r):
			out = fmt.Appendf(out, `\u%04x`, r)
		default:
			out = utf8.AppendRune(out, r)
		}
	}
	return append(out, '"')
}

func byCodeUnit(a, b []rune) int {
	for len(a) > 0 && len(b) > 0 && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	// Two code points settle it, even where the first is a lone surrogate.
	var x, y [4]rune
	return slices.Compare(codeUnits(x[:0], a[:min(len(a), 2)]), codeUnits(y[:0], b[:min(len(b), 2)]))
}

func codeUnits(out, s []rune) []rune {
	for _, r := range s {
		if r > 0xffff {
			high, low := utf16.EncodeRune(r)
			out, r = append(out, high), low
		}
		out = append(out, r)
	}
	return out
}
