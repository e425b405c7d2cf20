package main

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/surety-store/surety/internal/fault"
)

func TestAListOfURIsReadsTheSameHoweverItWasSaved(t *testing.T) {
	a, b := "sha1://"+strings.Repeat("a", 40)+"/a.nwb", strings.Repeat("b", 40)
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(a + "\r\n" + b + "\r\n")
	for _, list := range []string{
		a + "\n" + b,
		"\ufeff  " + a + " \r\n\r\n# old\r\n\ufeff" + b + "\r\n",
		a + "\r" + b + "\r",
		a + "\x00" + b + "\x00",
		a + " " + b,
		a + ",\n" + b + ";\n",
		wide,
		`["` + a + `", {"uri": "` + b + `", "size": 1}]`,
		`{"uri":"` + a + `"}` + "\n[]\n" + `{"uri":"` + b + `"}`,
	} {
		if got, err := readURIs(strings.NewReader(list)); err != nil || !slices.Equal(got, []string{a, b}) {
			t.Errorf("%q gives %q, %v", list, got, err)
		}
	}
	if got, _ := readURIs(strings.NewReader(a + ", take 2\n")); !slices.Equal(got, []string{a + ", take 2"}) {
		t.Errorf("a name was split: %q", got)
	}
	for _, list := range []string{`["` + a + `"`, `[{"cid": 1}]`, `[3]`} {
		if got, err := readURIs(strings.NewReader(list)); !errors.Is(err, fault.Invalid) {
			t.Errorf("%q gives %q, %v", list, got, err)
		}
	}
}
