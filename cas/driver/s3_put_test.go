package driver

import (
	"bufio"
	"io"
	"os"
	"strings"
	"testing"
)

func TestPartsReachTheLargestObject(t *testing.T) {
	s := &s3{limits: defaultS3Limits()}
	for _, size := range []int64{-1, maxObject} {
		var total int64
		for i := range maxParts {
			total += s.partSize(size, i)
		}
		if last := s.partSize(size, maxParts-1); total < maxObject || last > 5<<30 {
			t.Errorf("size %d: parts hold %d bytes, and the last %d", size, total, last)
		}
	}
}

func TestLongPartsStayOutOfMemory(t *testing.T) {
	tmp := t.TempDir()
	t.Setenv("TMPDIR", tmp)
	s := &s3{limits: s3Limits{part: 4}}
	src := bufio.NewReader(strings.NewReader("0123456789"))
	for _, want := range []string{"01234", "56789"} {
		p, err := s.readPart(src, 5, -1)
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(p.reader())
		if _, file := p.data.(*os.File); !file || err != nil || string(got) != want || p.last != (want == "56789") {
			t.Errorf("part %+v holds %q, %v; want %q", p, got, err, want)
		}
		p.release()
	}
	if left, err := os.ReadDir(tmp); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}
