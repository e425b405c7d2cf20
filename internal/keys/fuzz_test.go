package keys

import (
	"strings"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

// A phrase has one spelling, however it was typed: the keys are derived from that.
func FuzzParsePhrase(f *testing.F) {
	f.Add(zeros)
	f.Add("\ufeff1. " + strings.ReplaceAll(strings.ToUpper(zeros), " ", ",\r\n2) "))
	f.Add(strings.Replace(zeros, "art", "zoo", 1))
	f.Add(strings.Replace(zeros, "art", "ärt\xff", 1))
	f.Fuzz(func(t *testing.T, typed string) {
		phrase, err := ParsePhrase(typed)
		if err != nil {
			if fault.Of(err) != fault.Invalid || phrase != "" {
				t.Fatalf("%q gives %q, %v", typed, phrase, err)
			}
			return
		}
		again, err := ParsePhrase(strings.ToUpper(string(phrase)))
		if err != nil || again != phrase || strings.Count(string(phrase), " ") != phraseWords-1 || strings.Trim(string(phrase), "abcdefghijklmnopqrstuvwxyz ") != "" {
			t.Fatalf("%q gives %q, and that %q, %v", typed, phrase, again, err)
		}
	})
}
