package main

import (
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
)

func TestFeedInput(t *testing.T) {
	const clean = "{\"é\": 12345678901234567890123}\n\"😀\"\nnull"
	messy := "\r\n" + strings.ReplaceAll(clean, "\n", " \r\n\t\r\n") + "\r\n"
	inputs := []string{clean, messy, "\ufeff" + messy, strings.ReplaceAll(clean, "\n", "\r"), strings.ReplaceAll(clean, "\n", "\n\ufeff")}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			wide, _ := unicode.UTF16(order, mark).NewEncoder().String(messy)
			inputs = append(inputs, wide)
		}
	}
	for _, input := range inputs {
		var got []string
		err := scanMessages(iotest.OneByteReader(strings.NewReader(input)), func(m json.RawMessage) { got = append(got, string(m)) })
		if err != nil || strings.Join(got, "\n") != clean {
			t.Errorf("%q gives %q, %v", input, got, err)
		}
	}

	for bad, words := range map[string]string{
		"{a}": "not JSON", "1 2": "not JSON", "\"\xe9\"": "UTF-8",
		strings.Repeat("1", feeds.MaxMessage+1): "limit", strings.Repeat("1", 2*feeds.MaxMessage): "limit",
	} {
		taken := 0
		err := scanMessages(strings.NewReader("1\r\n\r\n2\n"+bad+"\n3\n"), func(json.RawMessage) { taken++ })
		if fault.Of(err) != fault.Invalid || taken != 2 || !strings.Contains(err.Error(), "line 4") || !strings.Contains(err.Error(), words) {
			t.Errorf("%.20q: took %d, %v", bad, taken, err)
		}
	}
}

func TestALineCutByAFailedReadIsNoEntry(t *testing.T) {
	var got []string
	stdin := io.MultiReader(strings.NewReader("1\n23"), iotest.ErrReader(io.ErrClosedPipe))
	if err := scanMessages(stdin, func(m json.RawMessage) { got = append(got, string(m)) }); !errors.Is(err, io.ErrClosedPipe) || strings.Join(got, " ") != "1" {
		t.Errorf("took %q, with %v", got, err)
	}
}

func TestFeedInputRefusesBrokenUTF16(t *testing.T) {
	const start = "\xff\xfe\"\x00\xfd\xff\"\x00\n\x00" // a U+FFFD that is the user's own
	for _, bad := range []string{"\"\x00\x00\xd8\"\x00\n\x00", "\"\x00\x00\xdc\"\x00\n\x00", "1\x00\x00\xd8", "1\x002"} {
		var got []string
		err := scanMessages(iotest.OneByteReader(strings.NewReader(start+bad)), func(m json.RawMessage) { got = append(got, string(m)) })
		if fault.Of(err) != fault.Invalid || !strings.Contains(err.Error(), "line 2") || !strings.Contains(err.Error(), "UTF-16") || strings.Join(got, "") != "\"\ufffd\"" {
			t.Errorf("%q gives %q, %v", bad, got, err)
		}
	}
}
