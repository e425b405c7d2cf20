package main

import "slices"

// steps runs each step in turn, until one fails.
func steps(all ...func() error) error {
	for _, step := range all {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// turn makes one step of several.
func turn(all ...func() error) func() error { return func() error { return steps(all...) } }

// inRounds prepares each round, and runs all turns in it. Each round begins with another turn.
func inRounds(rounds int, prepare func() error, turns ...func() error) error {
	for round := range rounds {
		first := round % len(turns)
		if err := steps(prepare, turn(slices.Concat(turns[first:], turns[:first])...)); err != nil {
			return err
		}
	}
	return nil
}
