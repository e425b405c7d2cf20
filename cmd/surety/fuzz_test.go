package main

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
)

// A list is bad usage, or else gives the same URIs when it is passed on as JSON.
func FuzzReadURIs(f *testing.F) {
	const one = "sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3"
	f.Add([]byte("\ufeff# a list\r\n" + one + "/a b, c\n" + one + ", " + one + "\x00"))
	f.Add([]byte(`["` + one + `", {"uri": "` + one + `"}] {"uri": "` + one + `"} []`))
	f.Add([]byte("\xff\xfe[\x00]\x00"))
	f.Add(bytes.Repeat([]byte("["), 20000))
	f.Fuzz(func(t *testing.T, list []byte) {
		uris, err := readURIs(bytes.NewReader(list))
		if err != nil && fault.Of(err) != fault.Invalid {
			t.Fatalf("%q is refused as %v", list, err)
		}
		if len(uris) == 0 || !utf8.ValidString(strings.Join(uris, " ")) {
			return
		}
		asJSON, _ := json.Marshal(uris) // strings always encode
		if again, err := urisInJSON(string(asJSON)); err != nil || !slices.Equal(again, uris) {
			t.Fatalf("%q gives %q, and that %q, %v", list, uris, again, err)
		}
	})
}

// The messages are the same however the input is cut into reads, and in UTF-16 as in UTF-8.
func FuzzScanMessages(f *testing.F) {
	f.Add([]byte("{\"a\": 1}\r\n\r\n \"\U0001f600\"\t\r2\n\ufeff[]"))
	f.Add([]byte("1\n{\n2\n"))
	f.Add([]byte("\xff\xfe1\x00\n\x00\"\x00\x00\xd8\"\x00"))
	f.Add([]byte("\x001\x00"))
	f.Fuzz(func(t *testing.T, input []byte) {
		scan := func(r io.Reader) (outcome string) {
			err := scanMessages(r, func(m json.RawMessage) {
				if feeds.CheckMessage(m) != nil || bytes.ContainsAny(m, "\r\n") {
					t.Fatalf("%q gives the message %q", input, m)
				}
				outcome += string(m) + "\n"
			})
			return fmt.Sprint(outcome, err)
		}
		same := func(a, b io.Reader) {
			if first, second := scan(a), scan(b); first != second {
				t.Fatalf("%q gives both %q and %q", input, first, second)
			}
		}
		same(bytes.NewReader(input), iotest.OneByteReader(bytes.NewReader(input)))
		if marked := "\ufeff" + string(input); utf8.ValidString(marked) {
			wide, _ := binary.Append(nil, binary.BigEndian, utf16.Encode([]rune(marked))) // numbers always encode
			same(strings.NewReader(marked), iotest.OneByteReader(bytes.NewReader(wide)))
		}
	})
}
