package canon

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/surety-store/surety/internal/fault"
)

// Depth checks raw, and returns how deeply its arrays and objects nest.
func Depth(raw []byte) (deepest int, _ error) {
	if !utf8.Valid(raw) {
		return 0, fault.Invalid.Errorf("not JSON: it is not UTF-8")
	}
	if !json.Valid(raw) {
		return 0, fault.Invalid.Errorf("not JSON: %w", json.Unmarshal(raw, new(json.RawMessage)))
	}
	depth, quoted := 0, false
	for i := 0; i < len(raw); i++ {
		switch c := raw[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '[' || c == '{':
			depth++
			deepest = max(deepest, depth)
		case c == ']' || c == '}':
			depth--
		}
	}
	return deepest, nil
}

type value struct {
	kind    byte // its first
	literal []byte
	text    []rune // which, unlike a string, can hold a lone surrogate
	items   []item
}

// item is an object's member or, without a key, an array's element.
type item struct {
	key   []rune
	value value
}

// parser reads JSON that is known to be valid. encoding/json would replace
// lone surrogates, and so change what kachery signed.
type parser struct{ rest []byte }

// next skips whitespace and separators, and returns the byte after them.
func (p *parser) next() byte {
	p.rest = bytes.TrimLeft(p.rest, " \t\r\n,:")
	return p.rest[0]
}

func (p *parser) take(n int) []byte {
	taken := p.rest[:n]
	p.rest = p.rest[n:]
	return taken
}

func (p *parser) value() value {
	v := value{kind: p.next()}
	switch v.kind {
	case '"':
		v.text = p.text()
	case '[', '{':
		for p.take(1); p.next() != ']' && p.next() != '}'; {
			var key []rune
			if v.kind == '{' {
				key = p.text()
			}
			v.items = append(v.items, item{key, p.value()})
		}
		p.take(1)
	default:
		end := bytes.IndexAny(p.rest, " \t\r\n,]}")
		if end < 0 {
			end = len(p.rest)
		}
		v.literal = p.take(end)
	}
	return v
}

func (p *parser) text() (s []rune) {
	for p.take(1); p.rest[0] != '"'; {
		r, size := utf8.DecodeRune(p.rest)
		if p.take(size); r == '\\' {
			r = p.escape()
		}
		if last := len(s) - 1; last >= 0 && utf16.DecodeRune(s[last], r) != utf8.RuneError {
			s[last] = utf16.DecodeRune(s[last], r)
		} else {
			s = append(s, r)
		}
	}
	p.take(1)
	return s
}

func (p *parser) escape() rune {
	c := p.take(1)[0]
	if c == 'u' {
		unit, _ := strconv.ParseUint(string(p.take(4)), 16, 16) // four hex digits
		return rune(unit)
	}
	if i := strings.IndexByte("bfnrt", c); i >= 0 {
		return rune("\b\f\n\r\t"[i])
	}
	return rune(c)
}
