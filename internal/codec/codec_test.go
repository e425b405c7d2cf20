package codec

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestFrames(t *testing.T) {
	var buf bytes.Buffer
	for _, s := range []string{"caf\xe9", "a longer one"} {
		if err := Write(&buf, s); err != nil {
			t.Fatal(err)
		}
	}
	whole := buf.Bytes()
	r := io.MultiReader(&buf)
	if got, err := Read[string](r, 8); got != "caf\xe9" || err != nil {
		t.Fatalf("got %q, %v", got, err)
	}
	if _, err := Read[string](r, 8); !errors.Is(err, fault.Invalid) {
		t.Fatalf("an oversized frame gave %v", err)
	}
	if _, err := Read[string](bytes.NewReader(whole[:1]), 8); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatalf("a cut frame gave %v", err)
	}
}

func TestDenseArrays(t *testing.T) {
	for _, c := range []struct {
		elements, each int
		taken          bool
	}{{fewElements, 0, true}, {fewElements + 1, 0, false}, {50_000, denseBytes, true}, {50_000, denseBytes / 2, false}} {
		if _, err := DecodeDense[[][]byte](Encode(slices.Repeat([][]byte{make([]byte, c.each)}, c.elements))); (err == nil) != c.taken {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
