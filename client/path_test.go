package client

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestDotDotFollowsLinksAsTheSystemDoes(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err := errors.Join(err, os.MkdirAll(dir+"/real/sub", 0o700), os.Symlink("real/sub", dir+"/link")); err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir + "/link")
	for typed, want := range map[string]string{"../k": "/real/k", dir + "/link/../k": "/real/k", "..": "/real", "a/b/": "/link/a/b"} {
		if got, err := absolute(typed); got != dir+want || err != nil {
			t.Errorf("%s: got %s, %v", typed, got, err)
		}
	}
}
