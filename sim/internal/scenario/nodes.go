package scenario

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const (
	// MaxNodes is the most whole nodes in one run.
	MaxNodes = 200
	// usualProviders is how many providers Resize makes before it adds members.
	usualProviders = 10
)

func numbered(prefix string, n int) (names []string) {
	for i := range n {
		names = append(names, fmt.Sprint(prefix, "-", i+1))
	}
	return names
}

// ProviderNames returns the providers at the start. The first is the owner.
func (s *Scenario) ProviderNames() []string { return numbered("provider", s.Providers) }

// MemberNames returns the members that carry out the workload.
func (s *Scenario) MemberNames() []string { return numbered("member", s.Members) }

// Names returns all nodes at the start.
func (s *Scenario) Names() []string {
	return slices.Concat(s.ProviderNames(), s.MemberNames(), s.Extras)
}

// groups are counted from the last provider, so that they spare the owner if they can.
func (s *Scenario) groups() map[string][]string {
	providers := s.ProviderNames()
	last := func(n int) []string { return providers[len(providers)-n:] }
	return map[string][]string{
		"all":              s.Names(),
		"providers":        providers,
		"members":          s.MemberNames(),
		"owner":            providers[:1],
		"last-provider":    last(1),
		"under-a-third":    last((s.Providers - 1) / 3),
		"under-two-thirds": last((2*s.Providers - 1) / 3),
	}
}

// Pick returns the nodes that some names and groups stand for, each once.
func (s *Scenario) Pick(words []string) (names []string) {
	groups := s.groups()
	for _, word := range words {
		group, ok := groups[word]
		if !ok {
			group = []string{word}
		}
		for _, name := range group {
			if !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	return names
}

func (s *Scenario) checkNodes(words []string) error {
	known := append(slices.Sorted(maps.Keys(s.groups())), s.Names()...)
	for _, word := range words {
		if !slices.Contains(known, word) {
			return fmt.Errorf("there is no node or group %.64q with %d providers and %d members; the nearest is %q",
				word, s.Providers, s.Members, text.Nearest(word, known))
		}
	}
	if len(words) > 0 && len(s.Pick(words)) == 0 {
		return fmt.Errorf("%s is no one with %d providers; add some", strings.Join(words, ", "), s.Providers)
	}
	return nil
}

// Resize gives the scenario n nodes. It keeps the members, and changes the
// providers; past ten of those, further nodes are members.
func (s *Scenario) Resize(n int) error {
	others := s.Members + len(s.Extras)
	if n <= others || n > MaxNodes {
		return fault.Invalid.Errorf("this scenario takes %d to %d nodes, not %d", others+1, MaxNodes, n)
	}
	s.Providers = min(n-others, max(usualProviders, s.Providers))
	s.Members = n - s.Providers - len(s.Extras)
	return nil
}
