package bond

import (
	"testing"
	"unicode/utf8"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// FuzzTyped tries each text as every kind of value that users type.
func FuzzTyped(f *testing.F) {
	for _, typed := range []string{"1.5 GiB", "2d12h", "1,000", "all", "request-files", "Object Deposit", newActor("ada").token(1).Text(), "\xff\xfe1\x00"} {
		f.Add(typed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		_, credit := ParseCredit(typed)
		_, duration := ParseDuration(typed)
		_, account := ParseAccount(typed)
		_, replicas := ParseReplicas(typed)
		_, permissions := ParsePermissions([]string{typed})
		_, price := ParsePrice(typed)
		_, _ = ParseToken(typed)
		bytes, size := text.ParseSize(typed)
		for _, err := range []error{credit, duration, account, replicas, permissions, price} {
			if err != nil && fault.Of(err) != fault.Invalid {
				t.Fatalf("%q is refused as %v", typed, err)
			}
		}
		if size == nil && bytes < 0 || !utf8.ValidString(text.Safe(text.Decode([]byte(typed)))) {
			t.Fatalf("%q is %d bytes, and is shown as %q", typed, bytes, text.Safe(typed))
		}
	})
}
