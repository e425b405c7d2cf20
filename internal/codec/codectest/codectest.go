// Package codectest helps to fuzz messages.
package codectest

import (
	"bytes"
	"testing"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// Message is one kind of message: a sample, and what is done with any that arrives.
type Message struct {
	sample []byte
	try    func(*testing.T, []byte)
}

// Of returns the kind of sample. use, if not nil, gets each one that decodes.
func Of[T any](sample T, use func(*testing.T, T)) Message {
	return Message{codec.Encode(sample), func(t *testing.T, data []byte) {
		m, err := codec.Decode[T](data)
		if err != nil {
			if fault.Of(err) != fault.Invalid {
				t.Fatalf("%x is refused as %v", data, err)
			}
			return
		}
		if again, err := codec.Decode[T](codec.Encode(m)); err == nil && !bytes.Equal(codec.Encode(again), codec.Encode(m)) {
			t.Fatalf("%x changes when it is passed on", data)
		}
		if use != nil {
			use(t, m)
		}
	}}
}

// Fuzz tries bytes as each kind of message. It starts from the samples, and from endless nesting.
func Fuzz(f *testing.F, kinds ...Message) {
	for i, kind := range kinds {
		f.Add(uint8(i), kind.sample)
		f.Add(uint8(i), bytes.Repeat([]byte{0xa1, 0x01}, 100))
	}
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) { kinds[int(kind)%len(kinds)].try(t, data) })
}
