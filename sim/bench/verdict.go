package main

import (
	"fmt"
	"math"
)

// verdict is a result beside its target.
type verdict struct {
	job           string
	value, target float64
	// unit follows the value, with its own space if it wants one.
	unit   string
	atMost bool
}

func atLeast(job string, value, target float64, unit string) verdict {
	return verdict{job, value, target, unit, false}
}

func atMost(job string, value, target float64, unit string) verdict {
	return verdict{job, value, target, unit, true}
}

// unmeasured is true of a comparison with a program that did not run.
func (v verdict) unmeasured() bool { return math.IsNaN(v.value) }

// margin is how many times better than its target the result is. Under 1, it is missed.
func (v verdict) margin() float64 {
	if v.atMost {
		return v.target / max(v.value, 0)
	}
	return v.value / v.target
}

func (v verdict) met() bool { return v.margin() >= 1 }

func (v verdict) result() string { return figure(v.value) + v.unit }

func (v verdict) aim() string {
	if v.atMost {
		return fmt.Sprintf("at most %g", v.target)
	}
	return fmt.Sprintf("at least %g", v.target)
}

func metOrMissed(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

func printVerdicts(all []verdict) {
	if len(all) > 0 {
		printHeader("Job", "Result", "Target", "")
	}
	for _, v := range all {
		printRow(v.job, v.result(), v.aim(), metOrMissed(v.met()))
	}
}
