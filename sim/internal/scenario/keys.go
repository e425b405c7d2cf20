package scenario

import (
	"maps"
	"slices"
	"time"

	"github.com/surety-store/surety/internal/text"
)

// Limits on a scenario.
const (
	maxFileSize = 256 << 10
	maxTables   = 1000 // of faults, and of links
	maxDuration = 24 * time.Hour
	maxDelay    = 10 * time.Second
	maxLoss     = 0.5
	maxSkew     = 25 * time.Minute // real nodes an hour apart cannot connect, which is not simulated
	maxRate     = 1000
	maxFlood    = 100_000
	maxCount    = 10_000
	maxSize     = 64 << 30
	// minSize keeps two files of a workload from being the same.
	minSize = 16
	// maxOperations bounds the history, which is kept in memory.
	maxOperations = 1_000_000
)

// keys are those of one table.
type keys map[string]setter

func (s *Scenario) keysOf(table string) keys {
	switch w := &s.Workload; table {
	case "":
		return keys{"summary": prose(&s.Summary), "duration": span(&s.Duration, maxDuration), "patience": span(&s.Patience, maxDuration)}
	case "nodes":
		return keys{"providers": whole(&s.Providers, 1, MaxNodes), "members": whole(&s.Members, 1, MaxNodes), "extras": list(&s.Extras)}
	case "links":
		return s.Links[0].Quality.keys()
	case "workload":
		return keys{
			"puts": rate(&w.Puts, maxRate), "gets": rate(&w.Gets, maxRate), "removes": rate(&w.Removes, maxRate),
			"appends": rate(&w.Appends, maxRate), "reads": rate(&w.Reads, maxRate),
			"min-size": size(&w.MinSize, minSize, maxSize), "max-size": size(&w.MaxSize, minSize, maxSize),
			"put-within": span(&w.PutWithin, maxDuration),
		}
	}
	return nil
}

var tables = []string{"nodes", "settings", "links", "link", "workload", "fault"}

func (q *Quality) keys() keys {
	return keys{"delay": span(&q.Delay, maxDelay), "bandwidth": speed(&q.Bandwidth), "loss": share(&q.Loss, maxLoss)}
}

func (l *Link) allKeys() keys {
	k := l.Quality.keys()
	k["nodes"], k["to"] = list(&l.Nodes), list(&l.To)
	return k
}

func (f *Fault) allKeys() keys {
	var names []string
	for _, kind := range slices.Sorted(maps.Keys(kinds)) {
		names = append(names, string(kind))
	}
	k := keys{
		"kind": oneOf(&f.Kind, names...), "at": span(&f.At, maxDuration), "for": span(&f.For, maxDuration),
		"nodes": list(&f.Nodes), "to": list(&f.To), "size": size(&f.Size, minSize, maxSize),
		"count": whole(&f.Count, 1, maxCount), "rate": rate(&f.Rate, maxFlood), "by": offset(&f.By, maxSkew),
		"with": oneOf(&f.With, Garbage, Refused, Valid), "role": oneOf(&f.Role, "member", "provider"),
	}
	maps.Copy(k, f.Quality.keys())
	return k
}

// form is the keys that a kind of fault takes beside kind and at, and who can have it.
type form struct {
	needs, takes []string
	only         string // "providers", "extras", or anyone
}

var kinds = map[Kind]form{
	Lie:        {needs: []string{"nodes"}, takes: []string{"to", "size"}},
	Frame:      {needs: []string{"nodes", "to"}, only: "providers"},
	Unbonded:   {needs: []string{"nodes"}, takes: []string{"size"}, only: "extras"},
	Discard:    {needs: []string{"nodes"}, only: "providers"},
	Rot:        {needs: []string{"nodes"}, takes: []string{"count"}, only: "providers"},
	Stop:       {needs: []string{"nodes", "for"}},
	Crash:      {needs: []string{"nodes", "for"}},
	Destroy:    {needs: []string{"nodes"}},
	Join:       {takes: []string{"role", "count"}},
	Drain:      {needs: []string{"nodes"}, only: "providers"},
	Partition:  {needs: []string{"nodes", "for"}, takes: []string{"to"}},
	Degrade:    {needs: []string{"nodes", "for"}, takes: []string{"to", "delay", "bandwidth", "loss"}},
	Reassign:   {needs: []string{"for"}, takes: []string{"count"}},
	Rollback:   {needs: []string{"nodes", "for"}},
	Fork:       {needs: []string{"nodes"}, only: "extras"},
	Flood:      {needs: []string{"nodes", "for"}, takes: []string{"rate", "with"}, only: "extras"},
	Skew:       {needs: []string{"nodes", "by"}, only: "providers"},
	Overcharge: {needs: []string{"nodes", "for"}, only: "providers"},
	Random:     {needs: []string{"for"}, takes: []string{"count"}},
}

// NewFault returns a fault with every default.
func NewFault(kind Kind) Fault {
	return Fault{Kind: kind, Size: 6 << 20, Count: 1, Rate: 1000, With: Refused, Role: "member"}
}

func defaults(name string) *Scenario {
	return &Scenario{
		Name: name, Duration: 5 * time.Second, Patience: 2 * time.Minute, Providers: 4, Members: 2,
		Links:    []Link{{Nodes: []string{"all"}}},
		Workload: Workload{Puts: 2, Gets: 2, Removes: 0.2, Appends: 4, Reads: 4, MinSize: 1 << 10, MaxSize: 3 << 20},
		written:  place{text.Safe(name), map[string]string{}},
	}
}
