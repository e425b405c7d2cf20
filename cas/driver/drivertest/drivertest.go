// Package drivertest is the contract of driver.Driver as tests, and the servers
// to run them against.
package drivertest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/surety-store/surety/cas/driver"
	"github.com/surety-store/surety/internal/fault"
)

// large is past the size at which drivers send a value in parts.
const large = 9<<20 + 1

// Run tests a driver. For each case, open returns one on an empty place, and
// Run closes it.
func Run(t *testing.T, open func(*testing.T) driver.Driver) {
	for _, c := range []struct {
		name string
		run  func(place)
	}{
		{"Values", values}, {"Absent", absent}, {"Ranges", ranges}, {"Keys", keys}, {"BadKeys", badKeys},
		{"Listing", listing}, {"DeleteWhileListing", deleteWhileListing}, {"InterruptedPut", interruptedPut},
		{"Cancelled", cancelled}, {"OneKeyAtOnce", oneKeyAtOnce}, {"OneFolderAtOnce", oneFolderAtOnce},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := open(t)
			c.run(place{t, d})
			if err := d.Close(); err != nil {
				t.Error(err)
			}
		})
	}
}

// place is a driver under test.
type place struct {
	*testing.T
	d driver.Driver
}

func (p place) put(key string, data []byte) {
	p.Helper()
	if err := p.d.Put(p.Context(), key, bytes.NewReader(data), int64(len(data))); err != nil {
		p.Fatal(err)
	}
}

func (p place) get(key string, offset, length int64) ([]byte, error) {
	r, err := p.d.Get(p.Context(), key, offset, length)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(r)
	return data, errors.Join(err, r.Close())
}

func (p place) holds(key string, want []byte) {
	p.Helper()
	if got, err := p.get(key, 0, -1); err != nil || !bytes.Equal(got, want) {
		p.Errorf("Get(%q) gave %d bytes, %v; want the %d that were put", key, len(got), err, len(want))
	}
	if info, err := p.d.Stat(p.Context(), key); err != nil || info != (driver.Info{Key: key, Size: int64(len(want))}) {
		p.Errorf("Stat(%q) = %v, %v; want %d bytes", key, info, err, len(want))
	}
}

func (p place) lacks(key string) {
	p.Helper()
	_, stat := p.d.Stat(p.Context(), key)
	_, whole := p.get(key, 0, -1)
	_, empty := p.get(key, 0, 0)
	_, far := p.get(key, 100, 1)
	for _, err := range []error{stat, whole, empty, far} {
		if fault.Of(err) != fault.NotFound {
			p.Errorf("reading the absent %q: %v", key, err)
		}
	}
}

func (p place) lists(prefix string, want ...string) {
	p.Helper()
	var got []string
	for info, err := range p.d.List(p.Context(), prefix) {
		if err != nil {
			p.Fatal(err)
		}
		got = append(got, info.Key)
	}
	if !slices.Equal(got, want) {
		p.Errorf("List(%q) = %q, want %q", prefix, got, want)
	}
}

func (p place) remove(key string) {
	p.Helper()
	if err := p.d.Delete(p.Context(), key); err != nil {
		p.Errorf("Delete(%q): %v", key, err)
	}
}

func random(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data) // it cannot fail
	return data
}

func values(p place) {
	for _, size := range []int{1, 0, 8 << 20, large, 1000} {
		data := random(size)
		p.put("known", data)
		p.holds("known", data)
		if err := p.d.Put(p.Context(), "unknown", iotest.DataErrReader(bytes.NewReader(data)), -1); err != nil {
			p.Fatal(err)
		}
		p.holds("unknown", data)
	}
	p.lists("", "known", "unknown")
}

func absent(p place) {
	p.lists("")
	p.lacks("a/b")
	p.remove("a/b")
	p.put("a/b", []byte("x"))
	for _, near := range []string{"a", "a/b/c", "a/bc"} {
		p.lacks(near)
		p.remove(near)
	}
	p.holds("a/b", []byte("x"))
	p.remove("a/b")
	p.lacks("a/b")
	p.lists("")
	p.put("a", []byte("no longer a folder"))
	p.lists("", "a")
}

func ranges(p place) {
	p.put("k", []byte("0123456789"))
	p.put("empty", nil)
	for _, c := range []struct {
		key            string
		offset, length int64
		want           string
	}{
		{"k", 0, 1, "0"}, {"k", 3, 4, "3456"}, {"k", 9, -1, "9"}, {"k", 4, 0, ""}, {"k", 0, 10, "0123456789"},
		{"k", 8, 5, "89"}, {"k", 10, -1, ""}, {"k", 11, 2, ""}, {"k", 7, math.MaxInt64, "789"},
		{"empty", 0, 5, ""}, {"empty", 1, -1, ""},
	} {
		if got, err := p.get(c.key, c.offset, c.length); err != nil || string(got) != c.want {
			p.Errorf("Get(%q, %d, %d) = %q, %v; want %q", c.key, c.offset, c.length, got, err, c.want)
		}
	}
	if _, err := p.get("k", -1, 1); fault.Of(err) != fault.Invalid {
		p.Errorf("a negative offset: %v", err)
	}
}

func keys(p place) {
	all := []string{"a b+c", "100%25", "q?x=1&y#z", "<&'\">", "данные/数据/🙂", "Upper", "x..y", strings.Repeat("n", 255), strings.Repeat("d/", 50) + "f"}
	for _, key := range all {
		p.put(key, []byte(key))
	}
	for _, key := range all {
		p.holds(key, []byte(key))
		p.lists(key, key)
	}
	slices.Sort(all)
	p.lists("", all...)
}

func badKeys(p place) {
	for _, key := range []string{
		"", "/a", "a/", "a//b", "..", "../a", "a/../b", ".a", `a\b`, "a\x00", "a\nb", "\xff",
		strings.Repeat("n", 256), strings.Repeat("d/", 256) + "f",
	} {
		_, get := p.get(key, 0, -1)
		_, stat := p.d.Stat(p.Context(), key)
		for _, err := range []error{get, stat, p.d.Put(p.Context(), key, strings.NewReader("x"), 1), p.d.Delete(p.Context(), key)} {
			if fault.Of(err) != fault.Invalid {
				p.Errorf("the key %q: %v", key, err)
			}
		}
	}
	if err := end(p.Context(), p.d, "../"); fault.Of(err) != fault.Invalid {
		p.Errorf("listing above the place: %v", err)
	}
	p.lists("")
}

// end returns the error that a listing ends in.
func end(ctx context.Context, d driver.Driver, prefix string) error {
	for _, err := range d.List(ctx, prefix) {
		if err != nil {
			return err
		}
	}
	return nil
}

func listing(p place) {
	all := []string{"a-b", "a.b/c", "a/b", "a/c/d", "a/cd", "a0", "b"} // '-' < '.' < '/' < '0'
	for _, key := range slices.Backward(all) {
		p.put(key, []byte(key))
	}
	p.lists("", all...)
	p.lists("a", all[:6]...)
	p.lists("a/", all[2:5]...)
	p.lists("a/c", all[3:5]...)
	p.lists("b/")
	p.lists("c/d/")
	for info, err := range p.d.List(p.Context(), "a/c") {
		if err != nil || info.Size != int64(len(info.Key)) {
			p.Errorf("listed %v, %v", info, err)
		}
		break // yielding again would panic
	}
}

func deleteWhileListing(p place) {
	for i := range 12 {
		p.put(fmt.Sprintf("%d/%d", i%4, i), nil)
	}
	for info, err := range p.d.List(p.Context(), "") {
		if err != nil {
			p.Fatal(err)
		}
		p.remove(info.Key)
	}
	p.lists("")
}

// step is a reader that has no bytes, and acts when it is reached.
type step func()

func (s step) Read([]byte) (int, error) {
	s()
	return 0, io.EOF
}

func interruptedPut(p place) {
	old, broken := []byte("old"), errors.New("the source broke")
	p.put("old", old)
	for key, size := range map[string]int64{"old": large, "new": 100} {
		data := random(int(size))
		then := func(r io.Reader) io.Reader { return io.MultiReader(bytes.NewReader(data), r) }
		ctx, cancel := context.WithCancel(p.Context())
		midway := step(func() { p.lists("", "old"); p.holds("old", old); cancel() })
		for _, c := range []struct{ got, want error }{
			{p.d.Put(p.Context(), key, then(iotest.ErrReader(broken)), -1), broken},
			{p.d.Put(p.Context(), key, then(iotest.ErrReader(broken)), size), broken},
			{p.d.Put(p.Context(), key, then(iotest.ErrReader(io.ErrUnexpectedEOF)), -1), io.ErrUnexpectedEOF},
			{p.d.Put(p.Context(), key, bytes.NewReader(data), size+1), fault.Invalid},
			{p.d.Put(p.Context(), key, bytes.NewReader(data), size-1), fault.Invalid},
			{p.d.Put(ctx, key, then(io.MultiReader(midway, strings.NewReader("more"))), -1), context.Canceled},
		} {
			if !errors.Is(c.got, c.want) {
				p.Errorf("Put of %d bytes: %v, want %v", size, c.got, c.want)
			}
		}
		cancel()
	}
	p.holds("old", old)
	p.lists("", "old")
}

func cancelled(p place) {
	p.put("k", []byte("x"))
	ctx, cancel := context.WithCancel(p.Context())
	defer cancel()
	r, err := p.d.Get(ctx, "k", 0, -1)
	if err != nil {
		p.Fatal(err)
	}
	defer r.Close()
	cancel()
	_, read := io.ReadAll(r)
	_, get := p.d.Get(ctx, "k", 0, -1)
	_, stat := p.d.Stat(ctx, "k")
	for i, err := range []error{read, get, stat, end(ctx, p.d, ""), p.d.Delete(ctx, "k"), p.d.Put(ctx, "k", strings.NewReader("y"), 1)} {
		if !errors.Is(err, context.Canceled) {
			p.Errorf("call %d after cancelling: %v", i, err)
		}
	}
	p.holds("k", []byte("x"))
}

func oneKeyAtOnce(p place) {
	const size = 100_000
	p.put("k", make([]byte, size))
	var wg sync.WaitGroup
	for writer := range byte(6) {
		wg.Go(func() {
			for range 4 {
				if err := p.d.Put(p.Context(), "k", bytes.NewReader(bytes.Repeat([]byte{writer}, size)), size); err != nil {
					p.Error(err)
				}
				if got, err := p.get("k", 0, -1); err != nil || len(got) != size || bytes.Count(got, got[:1]) != size {
					p.Errorf("read %d bytes that no one put: %v", len(got), err)
				}
			}
		})
	}
	wg.Wait()
}

// oneFolderAtOnce has each Delete leave empty a folder that a Put needs.
func oneFolderAtOnce(p place) {
	var wg sync.WaitGroup
	for writer := range 3 {
		wg.Go(func() {
			key := fmt.Sprint("a/b/", writer)
			for range 15 {
				if err := p.d.Put(p.Context(), key, strings.NewReader("x"), 1); err != nil {
					p.Error(err)
				}
				p.holds(key, []byte("x"))
				p.remove(key)
			}
		})
	}
	wg.Wait()
	p.lists("")
}
