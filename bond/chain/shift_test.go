package chain

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/surety-store/surety/bond"
)

func TestShiftsFitTheirTime(t *testing.T) {
	for each, want := range map[time.Duration]int{time.Microsecond: mostSteps, time.Millisecond: 100, time.Second: leastSteps} {
		var s shifts
		entry, _ := s.next()
		for range 20 {
			s.note(stepsIn(entry), time.Duration(stepsIn(entry))*each)
			entry, _ = s.next()
		}
		if _, wait := s.next(); stepsIn(entry) != want || wait > longestRest {
			t.Errorf("at %v an object: %d objects after %v, want %d", each, stepsIn(entry), wait, want)
		}
	}
}

func TestShiftsMakeWayForWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s shifts
		for _, c := range []struct {
			seen bond.Action
			want time.Duration
		}{{bond.Release{}, shiftTime}, {bond.Commit{}, longestRest}, {bond.Release{}, shiftTime}} {
			s.note(firstSteps, shiftTime)
			s.saw(c.seen)
			_, wait := s.next()
			if wait != c.want {
				t.Errorf("after a %T it rests for %v, want %v", c.seen, wait, c.want)
			}
			time.Sleep(wait + shiftTime)
		}
	})
}

func TestLargeDeletionEndsEverywhere(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	n := c.admit(c.nodes[0], bond.RoleMember)
	n.start()
	const count = 300
	var all bond.Commit
	var serials []bond.Serial
	for i := range count {
		all.Items = append(all.Items, commitOf(i).Items...)
		serials = append(serials, bond.Serial(i+1))
	}
	n.submit(all)
	if !n.has(count - 1) {
		t.Fatal("the commitment is missing")
	}
	n.submit(bond.Delete{Objects: bond.Select(serials...)})
	for _, n := range c.nodes {
		eventually(t, "the last object is deleted", func() bool {
			busy, err := n.View().Busy()
			return err == nil && !busy && !n.has(count-1)
		})
	}
	c.agree(c.nodes...)
}
