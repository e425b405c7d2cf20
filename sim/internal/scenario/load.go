package scenario

import (
	"embed"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

//go:embed builtin/*.toml
var builtin embed.FS

// Builtin returns the names of the scenarios that come with the program.
func Builtin() (names []string) {
	files, _ := builtin.ReadDir("builtin") // it is embedded
	for _, f := range files {
		names = append(names, strings.TrimSuffix(f.Name(), ".toml"))
	}
	return names
}

// Source returns a built-in scenario, or else the file at that path, and its name.
func Source(name string) (string, []byte, error) {
	if file, err := builtin.ReadFile("builtin/" + clean(name) + ".toml"); err == nil {
		return clean(name), file, nil
	}
	f, err := os.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil, fault.Invalid.Errorf("there is no scenario or file %q; the nearest built in is %q\nsee `surety sim list`", name, text.Nearest(clean(name), Builtin()))
	}
	var file []byte
	if err == nil {
		defer f.Close()
		file, err = io.ReadAll(io.LimitReader(f, maxFileSize+1))
	}
	if err != nil {
		return "", nil, fault.Invalid.Errorf("cannot read the scenario: %w\ngive a TOML file, or a name from `surety sim list`", err)
	}
	return name, file, nil
}
