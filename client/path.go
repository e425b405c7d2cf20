package client

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/surety-store/surety/internal/fault"
)

// absolute returns the path as the node must be told it. filepath.Abs would
// cancel ".." against a symbolic link, and so name another file than the
// system does.
func absolute(path string) (string, error) {
	const separator = string(filepath.Separator)
	if path == "" {
		return "", fault.Invalid.Errorf("the path is empty")
	}
	parts := strings.Split(path, separator)
	last := len(parts) - 1
	for last >= 0 && parts[last] != ".." {
		last--
	}
	if last < 0 {
		return filepath.Abs(path)
	}
	above := strings.Join(parts[:last+1], separator)
	if !filepath.IsAbs(above) {
		here, err := os.Getwd()
		if err != nil {
			return "", err
		}
		above = here + separator + above
	}
	above, err := filepath.EvalSymlinks(above)
	if err != nil {
		return "", fault.Invalid.Errorf("%q: %w", path, err)
	}
	return filepath.Join(slices.Concat([]string{above}, parts[last+1:])...), nil
}
