package keys

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

var zeros = strings.Repeat("abandon ", 23) + "art"

// The value comes from PBKDF2 and HMAC as Python's standard library has them.
func TestAccountKeyNeverChanges(t *testing.T) {
	if got := hex.EncodeToString(Phrase(zeros).Account().Seed()); got != "ab88654f4ec371439f06e26d2195208acfb787f32c1b70d40b2a88790f85aef4" {
		t.Fatalf("seed is %s", got)
	}
}

func TestPhraseAsWrittenDown(t *testing.T) {
	var numbered strings.Builder
	for i, word := range strings.Fields(zeros) {
		fmt.Fprintf(&numbered, " %d. %s,\r\n", i+1, strings.ToUpper(word))
	}
	if got, err := ParsePhrase(numbered.String()); string(got) != zeros || err != nil {
		t.Fatalf("got %q, %v", got, err)
	}
	for typed, want := range map[string]string{
		strings.Replace(zeros, "art", "arrt", 1): `word 24 of the recovery phrase, "arrt"`,
		strings.Replace(zeros, "art", "zoo", 1):  "checksum",
		"abandon art":                            "this has 2",
	} {
		if _, err := ParsePhrase(typed); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
