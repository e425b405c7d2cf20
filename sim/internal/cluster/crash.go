package cluster

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/surety-store/surety/internal/room"
	"github.com/surety-store/surety/sim/internal/link"
)

// imageTries is how often a home is copied while its node keeps writing to it.
const imageTries = 1000

// Crash leaves the node as kill -9 would. Goroutines cannot be killed, so it
// cuts the node off, copies its files as they are at one instant, stops it, and
// puts the copy in their place. Nothing that the node did after the cut reaches
// a peer or a user, and nothing that it still had in memory is kept.
func (n *Node) Crash() error {
	defer n.cluster.Links.Impose(link.Rule{Nodes: []string{n.Name}, Cut: true}).Lift()
	if l := n.life.Load(); l != nil {
		l.die(nil)
	}
	image, err := n.Image()
	err = errors.Join(err, n.Stop())
	if n.cluster.Links.Reset(n.Name); err != nil {
		return err
	}
	return n.Revert(image)
}

// Destroy takes the node and its disk away without a word to its peers.
func (n *Node) Destroy() error {
	defer n.cluster.Links.Impose(link.Rule{Nodes: []string{n.Name}, Cut: true}).Lift()
	err := n.Stop()
	n.cluster.Links.Reset(n.Name)
	return errors.Join(err, os.RemoveAll(n.Home.Path()))
}

// Revert replaces the home of a stopped node with an image, which it uses up.
func (n *Node) Revert(image string) error {
	// The log is for whoever studies the run, and so keeps all of it.
	if err := os.Rename(n.Home.Path("node.log"), filepath.Join(image, "node.log")); err != nil {
		return err
	} else if err := os.RemoveAll(n.Home.Path()); err != nil {
		return err
	}
	return os.Rename(image, n.Home.Path())
}

// Image copies the home as it is at one instant: again and again what has
// changed, until a whole pass finds that nothing has.
func (n *Node) Image() (dir string, err error) {
	if dir, err = os.MkdirTemp(n.cluster.Dir, n.Name+".image-"); err != nil {
		return "", err
	}
	var copied listing
	for range imageTries {
		now, err := list(n.Home.Path())
		switch {
		case errors.Is(err, fs.ErrNotExist):
			continue
		case err != nil:
			return "", err
		case maps.Equal(now, copied):
			return dir, nil
		}
		if err := now.update(n.Home.Path(), dir, copied); err != nil {
			return "", err
		}
		copied = now
	}
	return "", fmt.Errorf("%s never stopped writing long enough to be copied", n.Name)
}

// listing has a stamp for each path in a folder.
type listing map[string]stamp

type stamp struct {
	mode           fs.FileMode
	size, modified int64
}

func list(dir string) (listing, error) {
	found := listing{}
	return found, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, dir)
		if base := filepath.Base(name); err != nil || base == room.BallastFile || base == "node.log" {
			return err
		}
		info, err := d.Info()
		if err == nil && d.IsDir() {
			found[name] = stamp{mode: fs.ModeDir}
		} else if err == nil && d.Type().IsRegular() {
			found[name] = stamp{info.Mode(), info.Size(), info.ModTime().UnixNano()}
		}
		return err
	})
}

// update makes to, which was copied as old, match l.
func (l listing) update(from, to string, old listing) error {
	for name, was := range old {
		if l[name] != was {
			if err := os.RemoveAll(to + name); err != nil {
				return err
			}
		}
	}
	for name, is := range l {
		var err error
		if is.mode.IsDir() {
			err = os.MkdirAll(to+name, 0o700)
		} else if old[name] != is {
			err = copyFile(from+name, to+name, is.mode)
		}
		if errors.Is(err, fs.ErrNotExist) {
			l[name] = stamp{} // so that it matches no later listing
		} else if err != nil {
			return err
		}
	}
	return nil
}

func copyFile(from, to string, mode fs.FileMode) error {
	src, err := os.Open(from)
	if err != nil {
		return err
	}
	defer src.Close()
	if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
		return err
	}
	dst, err := os.OpenFile(to, os.O_CREATE|os.O_EXCL|os.O_WRONLY, mode)
	if err != nil {
		return err
	}
	_, err = io.Copy(dst, src)
	return errors.Join(err, dst.Close())
}
