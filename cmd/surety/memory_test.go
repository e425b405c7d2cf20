package main

import (
	"slices"
	"testing"
)

func TestMemoryGoesBackOnceAfterWork(t *testing.T) {
	const mib = 1 << 20
	var idle idleness
	var allocated int64
	var gave []int
	for second, more := range []int64{50, 0, 0, 9, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 3, 0, 0, 0, 0} {
		if allocated += more * mib; idle.due(10*mib, allocated) {
			gave = append(gave, second)
		}
	}
	if want := []int{6, 17}; !slices.Equal(gave, want) {
		t.Errorf("gave memory back in seconds %v, not %v", gave, want)
	}
}
