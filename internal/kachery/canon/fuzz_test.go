package canon

import (
	"bytes"
	"encoding/json"
	"testing"
)

func FuzzJSON(f *testing.F) {
	f.Add([]byte(`{"b":[1.50,1e400,null],"a":"\ud83e\udde0\ud800\n","a":true}`))
	f.Fuzz(func(t *testing.T, raw []byte) {
		for _, form := range []func([]byte) ([]byte, error){JSON, Exact} {
			if out, err := form(raw); err == nil && !json.Valid(out) {
				t.Fatalf("%q gives %q", raw, out)
			}
		}
		if out, err := JSON(raw); err == nil {
			if again, err := JSON(out); err != nil || !bytes.Equal(again, out) {
				t.Fatalf("%q gives %q, and that %q: %v", raw, out, again, err)
			}
		}
	})
}
