package cas_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/surety-store/surety/cas"
)

func TestUploadInParts(t *testing.T) {
	const leaf = 1 << 20
	hold := cas.Hold{Channel: "lab", Reason: cas.Owed}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct {
		ends    []int // of the parts
		restart int   // after so many
	}{
		{[]int{0}, -1}, {[]int{1, 2}, 1}, {[]int{leaf}, -1}, {[]int{leaf - 1, leaf, leaf + 1, 2 * leaf}, -1},
		{[]int{5, 2*leaf + 1}, 1}, {[]int{leaf + 9, 2 * leaf, 3*leaf + 1}, 1},
	} {
		content := make([]byte, c.ends[len(c.ends)-1])
		_, _ = rand.NewChaCha8([32]byte{}).Read(content)
		want, err := cas.Describe(t.Context(), bytes.NewReader(content), nil)
		check(err)
		home, options := t.TempDir(), cas.Options{Quota: want.Size + 1}
		s, err := cas.Open(home, options)
		check(err)
		u, start := s.Upload("lab", 7), 0
		for i, end := range c.ends {
			if i == c.restart {
				check(s.Close())
				s, err = cas.Open(home, options)
				check(err)
				if u = s.Upload("lab", 7); !slices.Equal(s.Uploads("lab"), []uint64{7}) || s.Uploads("other") != nil {
					t.Errorf("%v: after a restart, the uploads are %v", c, s.Uploads("lab"))
				}
			}
			broken := io.MultiReader(bytes.NewReader(content[start:end]), iotest.ErrReader(io.ErrUnexpectedEOF))
			if err := u.Append(t.Context(), broken, false, want.Size); !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Fatalf("%v: Append gave %v", c, err)
			}
			if start = end; u.Size(false) != int64(end) || s.Used() != int64(end) {
				t.Errorf("%v: it has %d bytes and counts %d, want %d", c, u.Size(false), s.Used(), end)
			}
		}
		if err := s.Upload("lab", 8).Append(t.Context(), bytes.NewReader(nil), false, 2); !errors.Is(err, cas.ErrFull) {
			t.Errorf("%v: an upload past the quota gave %v", c, err)
		}
		check(u.Finish(t.Context(), false, want, cas.FetchOptions{Hold: hold, MaxSize: -1, MaxDAGSize: -1}))
		check(s.Check(t.Context(), want.CID, nil))
		if held, _ := s.Stat(want.CID); held.Object != want || s.Used() != want.Size || s.Uploads("lab") != nil {
			t.Errorf("%v: the store has %+v in %d bytes, want %+v", c, held, s.Used(), want)
		}
		check(s.Close())
	}
}
