package scenario

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

func refuse(where string, err error) error { return fault.Invalid.Errorf("%s: %v", where, err) }

// parser reads a file one expression at a time, so that each value has its line.
type parser struct {
	*Scenario
	unstable.Parser
}

// Parse reads a scenario file. Check must follow, after any Set or Resize.
func Parse(name string, file []byte) (*Scenario, error) {
	p := &parser{Scenario: defaults(name)}
	if len(file) > maxFileSize {
		return nil, refuse(text.Safe(name), fmt.Errorf("it is over %s, the limit of a scenario", text.FormatSize(maxFileSize)))
	}
	source := []byte(text.Decode(file))
	if err := toml.Unmarshal(source, &struct{}{}); err != nil {
		where := text.Safe(name)
		if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := bad.Position()
			where = p.line(line)
		}
		return nil, refuse(where, fmt.Errorf("%w\nthis is TOML: text and durations go in straight quotes, like \"5s\"", err))
	}
	var table []string
	for p.Reset(source); p.NextExpression(); {
		var err error
		if e := p.Expression(); e.Kind == unstable.KeyValue {
			err = p.pair(table, e)
		} else {
			path, where := p.key(e)
			table, err = p.open(path, e.Kind == unstable.ArrayTable, where)
		}
		if err != nil {
			return nil, err
		}
	}
	return p.Scenario, p.Error()
}

func (p *parser) line(n int) string { return fmt.Sprintf("%s, line %d", text.Safe(p.Name), n) }

func cleanKey(key string) string { return strings.ReplaceAll(clean(key), "_", "-") }

func (p *parser) key(e *unstable.Node) (path []string, where string) {
	for parts := e.Key(); parts.Next(); {
		if path == nil {
			where = p.line(p.Shape(parts.Node().Raw).Start.Line)
		}
		path = append(path, cleanKey(string(parts.Node().Data)))
	}
	return path, where
}

// open begins a table, and returns the path of its keys.
func (p *parser) open(path []string, repeated bool, where string) ([]string, error) {
	switch name, here := strings.Join(path, "."), (place{where, map[string]string{}}); {
	case len(p.Faults) == maxTables || len(p.Links) > maxTables:
		return nil, refuse(where, fmt.Errorf("a scenario has at most %d faults, and as many links", maxTables))
	case name == "fault":
		p.Faults = append(p.Faults, NewFault(""))
		p.Faults[len(p.Faults)-1].place = here
		return []string{name, strconv.Itoa(len(p.Faults))}, nil
	case name == "link":
		p.Links = append(p.Links, Link{place: here})
		return []string{name, strconv.Itoa(len(p.Links) - 1)}, nil
	case !slices.Contains(tables, name):
		return nil, refuse(where, unknown("table", name, tables))
	case repeated:
		return nil, refuse(where, fmt.Errorf("write [%s], once; only [[link]] and [[fault]] are repeated", name))
	}
	return path, nil
}

func (p *parser) pair(table []string, e *unstable.Node) error {
	path, where := p.key(e)
	path = slices.Concat(table, path)
	items := []*unstable.Node{e.Value()}
	if e.Value().Kind == unstable.Array {
		items = nil
		for children := e.Value().Children(); children.Next(); {
			items = append(items, children.Node())
		}
	}
	var words []string
	for _, item := range items {
		switch item.Kind {
		case unstable.Array:
			return refuse(where, errors.New("no key takes a list of lists"))
		case unstable.InlineTable:
			inner, err := p.open(path, false, p.line(p.Shape(item.Raw).Start.Line))
			for pairs := item.Children(); err == nil && pairs.Next(); {
				err = p.pair(inner, pairs.Node())
			}
			if err != nil {
				return err
			}
		default:
			words = append(words, string(item.Data))
		}
	}
	if len(words) < len(items) {
		return nil
	}
	// TOML takes Duration and duration for two keys.
	if name := strings.Join(path, "."); p.written.keys[name] != "" {
		return refuse(where, fmt.Errorf("%s is given twice, first at %s", name, p.written.of(name)))
	}
	return p.assign(path, words, where)
}

// Set changes one key, such as links.delay or fault.1.for.
func (s *Scenario) Set(key, value string) error {
	return s.assign(strings.Split(cleanKey(key), "."), []string{value}, text.Safe(key+"="+value))
}

func (s *Scenario) assign(path, words []string, where string) error {
	table, key := strings.Join(path[:len(path)-1], "."), path[len(path)-1]
	s.written.keys[strings.Join(path, ".")] = where
	if table == "settings" {
		if err := s.misplaced(key); err != nil && !slices.Contains(settingKeys(), key) {
			return refuse(where, err)
		}
		return s.setting(Setting{key, text.Unwrap(strings.Join(words, ","))}, where)
	}
	known := s.keysOf(table)
	for i := range s.Faults {
		if f := &s.Faults[i]; table == "fault."+strconv.Itoa(i+1) {
			known, f.place.keys[key] = f.allKeys(), where
		}
	}
	for i := 1; i < len(s.Links); i++ {
		if l := &s.Links[i]; table == "link."+strconv.Itoa(i) {
			known, l.place.keys[key] = l.allKeys(), where
		}
	}
	switch set := known[key]; {
	case known != nil && set == nil && s.misplaced(key) != nil:
		return refuse(where, s.misplaced(key))
	case known == nil || set == nil && table == "":
		return refuse(where, unknown("key", strings.Join(path, "."), s.paths()))
	case set == nil:
		return refuse(where, unknown("key", key, slices.Sorted(maps.Keys(known))))
	default:
		if err := set(words); err != nil {
			return refuse(where, fmt.Errorf("%s: %w", key, err))
		}
		return nil
	}
}

// misplaced tells in which table a key belongs, or is nil if in none.
func (s *Scenario) misplaced(key string) error {
	belongs := func(prefix, where string) error {
		return fmt.Errorf("unknown key %q; the nearest is %q, which goes %s", key, prefix+key, where)
	}
	if s.keysOf("")[key] != nil {
		return belongs("", "at the top of the file, before any table")
	}
	for _, table := range tables {
		if s.keysOf(table)[key] != nil || table == "settings" && slices.Contains(settingKeys(), key) {
			return belongs(table+".", "under ["+table+"]")
		}
	}
	if new(Fault).allKeys()[key] != nil && !slices.Contains(tables, key) {
		return belongs("fault.1.", "under a [[fault]]")
	}
	return nil
}

// paths returns every key of the scenario as Set takes it.
func (s *Scenario) paths() (all []string) {
	add := func(table string, of keys) {
		for _, key := range slices.Sorted(maps.Keys(of)) {
			all = append(all, strings.TrimPrefix(table+"."+key, "."))
		}
	}
	for _, table := range append([]string{""}, tables...) {
		add(table, s.keysOf(table))
	}
	for i := range s.Faults {
		add("fault."+strconv.Itoa(i+1), s.Faults[i].allKeys())
	}
	for i := 1; i < len(s.Links); i++ {
		add("link."+strconv.Itoa(i), s.Links[i].allKeys())
	}
	for _, key := range settingKeys() {
		all = append(all, "settings."+key)
	}
	return all
}

func settingKeys() []string { return slices.Sorted(maps.Keys(bond.DefaultSettings().Values())) }

func (s *Scenario) setting(next Setting, where string) error {
	if !slices.Contains(settingKeys(), next.Key) {
		return refuse(where, unknown("setting", next.Key, settingKeys()))
	}
	s.Settings = append(s.Settings, next)
	settings := bond.DefaultSettings()
	for _, each := range s.Settings {
		var err error
		if settings, err = settings.With(each.Key, each.Value); err != nil {
			return refuse(where, err)
		}
	}
	return nil
}

func unknown(what, typed string, known []string) error {
	const mostListed = 16
	err := fmt.Errorf("unknown %s %.64q; the nearest is %q", what, typed, text.Nearest(typed, known))
	if len(known) > mostListed {
		return err
	}
	return fmt.Errorf("%w\nthe %ss here are %s", err, what, strings.Join(known, ", "))
}
