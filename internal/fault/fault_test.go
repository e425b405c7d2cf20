package fault

import (
	"errors"
	"fmt"
	"io"
	"testing"
)

func TestOutermostKindWins(t *testing.T) {
	inner := NotFound.Errorf("block: %w", io.EOF)
	err := fmt.Errorf("get: %w", Unavailable.Errorf("holder: %w", inner))
	if Of(err) != Unavailable || !errors.Is(err, io.EOF) || err.Error() != "get: holder: block: EOF" {
		t.Fatalf("kind %v, text %q", Of(err), err)
	}
	if Of(nil) != None || Of(io.EOF) != Other {
		t.Fatal("nil or a plain error has the wrong kind")
	}
}

func TestPeerTextCannotDriveTheTerminal(t *testing.T) {
	err := Wire{Kind: 200, Text: "a\x1b[2J\nb"}.Err()
	if Of(err) != Other || err.Error() != "a [2J b" {
		t.Fatalf("kind %v, text %q", Of(err), err)
	}
	if ToWire(nil).Err() != nil {
		t.Fatal("success became an error")
	}
}
