package play

import (
	"fmt"
	"slices"

	"github.com/dustin/go-humanize/english"
)

func (p *play) tell(format string, args ...any) {
	if p.Story != nil {
		fmt.Fprintf(p.Story, format+"\n", args...)
	}
}

// note tells of something with its time.
func (p *play) note(format string, args ...any) {
	p.tell("%6.1f s  %s", p.now().Seconds(), fmt.Sprintf(format, args...))
}

// the returns a node's name as it reads in a sentence: "provider-2", but "the liar".
func (p *play) the(name string) string {
	if slices.Contains(p.Extras, name) {
		return "the " + name
	}
	return name
}

func (p *play) series(names []string) string {
	const mostNamed = 5
	if len(names) > mostNamed {
		return english.Plural(len(names), "node", "")
	}
	names = slices.Clone(names)
	for i, name := range names {
		names[i] = p.the(name)
	}
	return english.OxfordWordSeries(names, "and")
}

func (p *play) cast() string {
	parts := []string{english.Plural(p.Providers, "provider", ""), english.Plural(p.Members, "member", "")}
	if len(p.Extras) > 0 {
		parts = append(parts, p.series(p.Extras))
	}
	return english.OxfordWordSeries(parts, "and")
}
