package sim

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// observations are what a run's users saw.
type observations struct {
	providers  int
	liars      []string
	members    []client.Member // at the end
	unread     []string        // failed reads of the acknowledged file
	caught     bool            // the victim's get failed as corrupt
	wrongBytes bool            // it delivered other bytes than were shared
	reports    int
	burnedAt   int // the number of reports when a bond burned
}

// judge checks the invariants.
func (o observations) judge(scenario string, seed int64) Result {
	r := Result{Scenario: scenario, Seed: seed, Liars: o.liars, Burned: []string{}, Lost: min(len(o.unread), 1)}
	r.Broken = append([]string{}, o.unread...)
	broke := func(format string, args ...any) { r.Broken = append(r.Broken, fmt.Sprintf(format, args...)) }
	for _, m := range o.members {
		burned, lied := m.State == string(bond.StateBurned), slices.Contains(o.liars, m.Node)
		if burned {
			r.Burned = append(r.Burned, m.Node)
		}
		switch {
		case burned && !lied:
			broke("the bond of the honest node %s burned", m.Node)
		case lied && (!burned || m.Bond+m.Unbonding > 0):
			broke("the liar %s kept its bond", m.Node)
		}
	}
	if !o.caught {
		broke("the lie was not noticed")
	}
	if o.wrongBytes {
		broke("wrong bytes were delivered")
	}
	if n := o.burnedAt; n > 0 && (3*n < 2*o.providers || 3*(n-1) >= 2*o.providers) {
		broke("the bond burned at report %d of %d providers, which is not the one that makes two thirds", n, o.providers)
	}
	r.OK = len(r.Broken) == 0
	return r
}

// sameContent compares two files or trees without the store's help.
func sameContent(a, b string) error {
	first, errA := digest(a)
	second, errB := digest(b)
	if err := errors.Join(errA, errB); err != nil || bytes.Equal(first, second) {
		return err
	}
	return errors.New("its bytes differ from the original")
}

func digest(root string) ([]byte, error) {
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return nil, err
	}
	h := sha256.New()
	err = filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		switch name := path[len(root):]; d.Type() {
		case fs.ModeDir:
			fmt.Fprintf(h, "dir %q", name)
		case fs.ModeSymlink:
			target, err := os.Readlink(path)
			fmt.Fprintf(h, "link %q %q", name, target)
			return err
		case 0:
			f, err := os.Open(path)
			if err != nil {
				return err
			}
			defer f.Close()
			n, err := io.Copy(h, f)
			fmt.Fprintf(h, "file %q %d", name, n)
			return err
		}
		return nil
	})
	return h.Sum(nil), err
}
