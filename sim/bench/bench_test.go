package main

import (
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestVerdicts(t *testing.T) {
	var s sheet
	for _, wall := range []time.Duration{9, 1, 2} {
		s.add("job", bySurety, wall*time.Second, 0)
	}
	s.add("job", byRsync, 4*time.Second, 0)
	for _, c := range []struct {
		verdict
		want bool
	}{
		{s.asFast("job", "", byRsync, atLeast, 2), true},
		{s.asFast("job", "", byRsync, over, 2), false},
		{s.asFast("job", "", byRsync, atLeast, 2.1), false},
		{s.within("job", "", byRsync, 0.5), true},
		{s.within("job", "", byRsync, 0.4), false},
		{verdict{Value: 1, Bound: under, Target: 1}, false},
		{verdict{Value: 0, Bound: under, Target: 1}, true},
		{verdict{Value: math.NaN(), Bound: atMost, Target: 1}, false},
	} {
		if c.met() != c.want {
			t.Errorf("%s, %s: %s", c.result(), c.aim(), metOrMissed(c.met()))
		}
	}
	if !s.asFast("job", "", byKubo, atLeast, 2).unmeasured() {
		t.Error("there is a ratio to a program that did not run")
	}
}

func TestKeptResultsStayInOrder(t *testing.T) {
	path := filepath.Join(t.TempDir(), "kept")
	first, last := verdict{"a", 1, " s", under, 2}, verdict{"b", 3, "%", atLeast, 4}
	if err := (results{"growth": {last}}).save(path); err != nil {
		t.Fatal(err)
	}
	kept, err := loadResults(path)
	if err != nil {
		t.Fatal(err)
	}
	if kept["files"] = []verdict{first}; !slices.Equal(kept.table(), []verdict{first, last}) {
		t.Errorf("the table is %v", kept.table())
	}
}

func TestInputsAreNewAndCompared(t *testing.T) {
	for _, in := range []input{fileInput(t.TempDir(), 3<<20), treeInput(t.TempDir(), perFolder+1)} {
		download := in.path + "-copy"
		if err := steps(in.renew, in.copied(t.Context(), download), func() error { return in.equals(download) }, in.renew); err != nil {
			t.Fatal(err)
		}
		if err := in.checked(download)(); err == nil || !strings.Contains(err.Error(), "differ") {
			t.Errorf("%s of an earlier round: %v", in, err)
		}
		if _, err := os.Stat(download); err == nil {
			t.Errorf("the download of %s is in the next one's way", in)
		}
	}
}
