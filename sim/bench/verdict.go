package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
)

// bound is how a result must compare with its target.
type bound string

const (
	atLeast bound = "at least"
	over    bound = "over"
	atMost  bound = "at most"
	under   bound = "under"
)

// verdict is a result beside its target.
type verdict struct {
	Job   string
	Value float64
	// Unit follows the value, with its own space if it wants one.
	Unit   string
	Bound  bound
	Target float64
}

// unmeasured is true of a comparison with a program that did not run.
func (v verdict) unmeasured() bool { return math.IsNaN(v.Value) }

// margin is how many times better than its target the result is.
func (v verdict) margin() float64 {
	if v.Bound == atMost || v.Bound == under {
		return v.Target / v.Value
	}
	return v.Value / v.Target
}

func (v verdict) met() bool {
	return v.margin() > 1 || v.Value == v.Target && (v.Bound == atLeast || v.Bound == atMost)
}

func (v verdict) result() string { return figure(v.Value) + v.Unit }

func (v verdict) aim() string { return fmt.Sprint(v.Bound, " ", v.Target) }

func metOrMissed(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

func printVerdicts(all []verdict) {
	if len(all) > 0 {
		printHeader("Job", "Result", "Target", "Outcome")
	}
	for _, v := range all {
		printRow(v.Job, v.result(), v.aim(), metOrMissed(v.met()))
	}
}

// results are the verdicts of each part. A path of "" keeps them nowhere.
type results map[string][]verdict

func loadResults(path string) (results, error) {
	r := results{}
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return r, nil
	} else if err == nil {
		err = json.Unmarshal(text, &r)
	}
	if err != nil || r == nil {
		return nil, errors.Join(fmt.Errorf("%s has no results of an earlier run: give -keep a new file", path), err)
	}
	return r, nil
}

func (r results) save(path string) error {
	text, err := json.MarshalIndent(r, "", "\t")
	if err != nil || path == "" {
		return err
	}
	return os.WriteFile(path, text, 0o644)
}

// table returns them all, in the order of the parts.
func (r results) table() (all []verdict) {
	for _, p := range tableParts {
		all = append(all, r[p.name]...)
	}
	return all
}
