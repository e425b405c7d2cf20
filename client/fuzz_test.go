package client

import (
	"bytes"
	"fmt"
	"testing"
)

// An entry comes back as the node wrote it, and a line that was cut short is none.
func FuzzParseEntry(f *testing.F) {
	f.Add(uint64(0), int64(1700000000000), []byte(`{"a":1}`))
	f.Add(uint64(1<<64-1), int64(-1), []byte(`{"position":1,"time":2,"message":3}`))
	f.Add(uint64(1), int64(1), []byte(`{"result":{}}`))
	f.Fuzz(func(t *testing.T, position uint64, time int64, message []byte) {
		message = bytes.ReplaceAll(message, []byte("\n"), nil)
		line := fmt.Appendf(nil, `{"position":%d,"time":%d,"message":%s}`+"\n", position, time, message)
		if e, ok := parseEntry(line); !ok || e.Position != position || e.Time != time || !bytes.Equal(e.Message, message) {
			t.Fatalf("%q gives %+v, %t", line, e, ok)
		}
		if _, ok := parseEntry(line[:position%uint64(len(line))]); ok {
			t.Fatalf("a part of %q passes", line)
		}
		if _, ok := parseEntry(append(message, '\n')); ok && !bytes.HasPrefix(message, []byte(`{"position":`)) {
			t.Fatalf("%q passes for an entry", message)
		}
	})
}
