package mutable

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestPairsLastAndKeysAreCanonical(t *testing.T) {
	dir := t.TempDir() + "/not/yet"
	const value = `{"n":9007199254740993,"s":"é <\n>"}`
	if set, err := Open(dir).Set([]byte(`{"b": 1.0, "a": "\u00e9"}`), []byte("\n "+value), true); !set || err != nil {
		t.Fatal(set, err)
	}
	s, key := Open(dir), []byte(`{"a":"é","b":1}`)
	if set, err := s.Set(key, []byte("2"), false); set || err != nil {
		t.Errorf("Set without update: %v, %v", set, err)
	}
	if got, found, err := s.Get(key); string(got) != value || !found || err != nil {
		t.Errorf("Get: %s, %v, %v", got, found, err)
	}
	for _, want := range []bool{true, false} {
		if found, err := s.Delete(key); found != want || err != nil {
			t.Errorf("Delete: %v, %v; want %v", found, err, want)
		}
	}
	if _, found, err := s.Get(key); found || err != nil {
		t.Errorf("Get after Delete: %v, %v", found, err)
	}
}

func TestOnlyOneCreatorWins(t *testing.T) {
	dir := t.TempDir()
	var all sync.WaitGroup
	var winners atomic.Int32
	for i := range 16 {
		all.Go(func() {
			if set, err := Open(dir).Set([]byte(`"lock"`), fmt.Append(nil, i), false); err != nil {
				t.Error(err)
			} else if set {
				winners.Add(1)
			}
		})
	}
	all.Wait()
	if files, _ := os.ReadDir(dir); winners.Load() != 1 || len(files) != 1 {
		t.Errorf("%d won, and left %d files", winners.Load(), len(files))
	}
}

func TestBadInputAndDamage(t *testing.T) {
	s := Open(t.TempDir())
	long := func(n int) string { return `"` + strings.Repeat("x", n) + `"` }
	for _, pair := range [][2]string{{"null", "1"}, {"1", " null"}, {"", "1"}, {"1", ""}, {"{", "1"}, {"1", "1 2"}, {long(MaxKey), "1"}, {"1", long(MaxValue)}} {
		if _, err := s.Set([]byte(pair[0]), []byte(pair[1]), true); !errors.Is(err, fault.Invalid) {
			t.Errorf("Set(%.20q, %.20q): %v", pair[0], pair[1], err)
		}
	}
	_, path, _ := s.locate([]byte("1"))
	if err := os.WriteFile(path, []byte(header+"1\n[1,"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, _, err := s.Get([]byte("1")); !errors.Is(err, fault.Corrupt) {
		t.Errorf("Get of a cut file: %v", err)
	}
}
