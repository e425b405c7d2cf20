package cas

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/surety-store/surety/cas/internal/disk"
)

func TestCheckOfASpanStandsOnlyForTheSameBytes(t *testing.T) {
	data, path := bytes.Repeat([]byte("span"), checkChunk), filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	var c SpanChecker
	s, sum := Span{File: f, Offset: 5, Length: int64(len(data) - 5)}, checksum(data[5:])
	for ; len(c.passed) == 0; time.Sleep(20 * time.Millisecond) { // until the file has settled
		if !c.Intact(s, 0, sum) {
			t.Fatal("a whole span fails its check")
		}
	}
	if c.Intact(s, 0, sum+1) || c.Intact(Span{File: f, Offset: 6, Length: s.Length - 1}, 0, sum) {
		t.Error("a check stands for another sum or stretch")
	}
	if _, err := f.WriteAt([]byte("!"), checkChunk+1); err != nil || c.Intact(s, 0, sum) {
		t.Errorf("a check stands for a changed file: %v", err)
	}

	// Rot changes no time: the check is as if it had passed on the file as it is now.
	info, err := f.Stat()
	if err != nil {
		t.Fatal(err)
	}
	c.note(checked{disk.StampOf(info), s.Offset, s.Length, 0, sum}, time.Now().Add(-checkLife))
	if c.Intact(s, 0, sum) {
		t.Error("a check stands for good")
	}
	if err := f.Truncate(s.Offset + 2*s.Length); err != nil {
		t.Fatal(err)
	} else if info, err = f.Stat(); err != nil {
		t.Fatal(err)
	}
	unread := Span{File: f, Offset: s.Offset + s.Length, Length: s.Length}
	c.note(checked{disk.StampOf(info), unread.Offset, unread.Length, 0, sum}, time.Now())
	if !disk.Resident(f, unread.Offset, unread.Length) && c.Intact(unread, 0, sum) || disk.Resident(f, 1<<40, 1) {
		t.Error("a check stands for what is not in memory")
	}
}
