package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/surety-store/surety/internal/text"
)

// extraName is safe as the name of a folder.
var extraName = regexp.MustCompile(`^[a-z][a-z0-9-]{0,31}$`)

// Check refuses a scenario whose parts do not fit together.
func (s *Scenario) Check() error {
	if err := s.checkWhole(); err != nil {
		return err
	}
	for _, l := range s.Links[1:] {
		if len(l.Nodes) == 0 {
			return refuse(l.where, errors.New("a link needs nodes; [links] is for all of them"))
		}
		if err := s.checkEnds(l.place, l.Nodes, l.To); err != nil {
			return err
		}
	}
	for _, f := range s.Faults {
		if err := s.checkFault(f); err != nil {
			return err
		} else if err := s.checkEffect(f); err != nil {
			return err
		}
	}
	return s.checkSkews()
}

func (s *Scenario) checkWhole() error {
	for i, name := range s.Extras {
		_, group := s.groups()[name]
		if !extraName.MatchString(name) || group || slices.Index(s.Extras, name) < i || strings.HasPrefix(name, "provider-") || strings.HasPrefix(name, "member-") {
			return refuse(s.written.of("nodes.extras"), fmt.Errorf("extras: %.64q must be a new name, of up to 32 letters, digits and hyphens", name))
		}
	}
	at := s.written.of
	nodes, last := len(s.Names()), at("nodes.members", "nodes.providers", "nodes.extras")
	for _, f := range s.Faults {
		if f.Kind == Join {
			if nodes <= MaxNodes {
				last = f.of("count")
			}
			nodes += f.Count
		}
	}
	switch w := s.Workload; {
	case nodes > MaxNodes:
		return refuse(last, fmt.Errorf("%d nodes are over the limit of %d", nodes, MaxNodes))
	case w.MinSize > w.MaxSize:
		return refuse(at("workload.min-size", "workload.max-size"), fmt.Errorf("min-size, %s, is over max-size, %s", text.FormatSize(w.MinSize), text.FormatSize(w.MaxSize)))
	case s.Patience == 0:
		return refuse(at("patience"), errors.New(`with no patience every request fails: give some, such as "2m"`))
	case s.Duration == 0:
		return refuse(at("duration"), errors.New("a run with no writes shows nothing: give a duration over 0"))
	case w.Puts+w.Appends == 0:
		return refuse(at("workload.puts"), errors.New("a run with no writes shows nothing: raise workload.puts or workload.appends"))
	case (w.Puts+w.Gets+w.Removes+w.Appends+w.Reads)*s.Duration.Seconds() > maxOperations:
		return refuse(at("duration"), fmt.Errorf("the workload has over %d operations: lower its rates or the duration", maxOperations))
	}
	return nil
}

func (s *Scenario) checkEnds(p place, nodes, to []string) error {
	if err := s.checkNodes(nodes); err != nil {
		return refuse(p.of("nodes"), err)
	} else if err := s.checkNodes(to); err != nil {
		return refuse(p.of("to"), err)
	}
	return nil
}

func (s *Scenario) checkFault(f Fault) error {
	if f.Kind == "" {
		return refuse(f.where, errors.New(`a fault needs a kind, such as kind = "crash"`))
	}
	form := kinds[f.Kind]
	allowed := slices.Concat([]string{"kind", "at"}, form.needs, form.takes)
	for _, key := range slices.Sorted(maps.Keys(f.place.keys)) {
		if !slices.Contains(allowed, key) {
			return refuse(f.of(key), fmt.Errorf("for the kind %s, %w", f.Kind, unknown("key", key, allowed)))
		}
	}
	for _, key := range form.needs {
		if _, given := f.place.keys[key]; !given || key == "nodes" && len(f.Nodes) == 0 || key == "to" && len(f.To) == 0 {
			return refuse(f.where, fmt.Errorf("a fault of the kind %s needs the key %q", f.Kind, key))
		}
	}
	if f.At > s.Duration {
		return refuse(f.of("at"), fmt.Errorf("at %s the workload of %s is over: raise the duration", f.At, s.Duration))
	}
	if err := s.checkEnds(f.place, f.Nodes, f.To); err != nil {
		return err
	}
	able := map[string][]string{"": s.Names(), "providers": s.ProviderNames(), "extras": s.Extras}[form.only]
	for _, name := range s.Pick(f.Nodes) {
		if !slices.Contains(able, name) {
			return refuse(f.of("nodes"), fmt.Errorf("the kind %s is only for the %s under [nodes], and %s is none", f.Kind, form.only, name))
		}
	}
	return nil
}

// checkEffect refuses a fault that could do nothing.
func (s *Scenario) checkEffect(f Fault) error {
	switch {
	case f.Kind == Degrade && f.Quality == Quality{}:
		return refuse(f.of("delay", "bandwidth", "loss"), errors.New("a degrade needs a delay, a bandwidth or a loss over 0"))
	case f.Kind == Skew && f.By == 0:
		return refuse(f.of("by"), errors.New(`a skew by 0 moves no clock: give a time, such as "-20m"`))
	case f.Kind == Flood && f.Rate == 0:
		return refuse(f.of("rate"), errors.New("a flood needs a rate over 0"))
	case f.Kind == Frame:
		accusers := s.Pick(f.Nodes)
		for _, name := range s.Pick(f.To) {
			if slices.Contains(accusers, name) {
				return refuse(f.of("to"), fmt.Errorf("%s cannot accuse itself: leave it out of nodes or of to", name))
			}
		}
	}
	return nil
}

// checkSkews follows each clock through the run, since its skews add up.
func (s *Scenario) checkSkews() error {
	skews := slices.DeleteFunc(slices.Clone(s.Faults), func(f Fault) bool { return f.Kind != Skew })
	slices.SortStableFunc(skews, func(a, b Fault) int { return cmp.Compare(a.At, b.At) })
	moved := map[string]time.Duration{}
	for _, f := range skews {
		for _, name := range s.Pick(f.Nodes) {
			if moved[name] += f.By; moved[name].Abs() > maxSkew {
				return refuse(f.of("by"), fmt.Errorf("the skews of %s add up to %s, over the limit of %s", name, moved[name], maxSkew))
			}
		}
	}
	return nil
}
