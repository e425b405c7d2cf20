package home

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const groupTokenFile = "group.token"

// GroupTokenPrefix begins the group's token, and so tells a client that the
// node takes no paths from it.
const GroupTokenPrefix = "group-"

// Group is the ID of the Unix group that shares a home.
type Group int

// NoGroup keeps a home to its operator.
const NoGroup Group = -1

// LookUpGroup takes a group's name or number. The empty name is NoGroup.
func LookUpGroup(name string) (Group, error) {
	if name == "" {
		return NoGroup, nil
	}
	number := name
	if g, err := user.LookupGroup(name); err == nil {
		number = g.Gid
	}
	id, err := strconv.ParseUint(number, 10, 32)
	if err != nil {
		return NoGroup, fault.Invalid.Errorf("/etc/group has no group named %q\ngive its number, which `getent group NAME` shows", name)
	}
	return Group(id), nil
}

// Allowed reports whether a file's mode gives every member of g the access
// in bits: 4 to read it, 1 to pass through it.
func (g Group) Allowed(info fs.FileInfo, bits fs.FileMode) bool {
	if g.owns(info) {
		bits <<= 3
	} else {
		bits |= bits << 3 // a member may be in the file's group too
	}
	return info.Mode()&bits == bits
}

func (g Group) owns(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && Group(stat.Gid) == g
}

// open makes a file readable by its owner and g alone.
func (g Group) open(path string) error {
	if g == NoGroup {
		return os.Chmod(path, 0o600)
	}
	if err := os.Chown(path, -1, int(g)); err != nil {
		return err
	}
	return os.Chmod(path, 0o640)
}

// Shared reports whether a group was let into the home when its node last ran.
func (h *Home) Shared() bool {
	_, err := os.Stat(h.Path(groupTokenFile))
	return err == nil
}

// Admit lets g pass through the home and find the node, and returns its
// token. With NoGroup it withdraws that, and there is no token.
func (h *Home) Admit(g Group) (token string, err error) {
	if g == NoGroup && !h.Shared() {
		return "", nil
	}
	info, err := os.Stat(h.dir)
	if err != nil {
		return "", err
	}
	closed := info.Mode() &^ 0o070
	if err := os.Chmod(h.dir, closed); err != nil {
		return "", err
	}
	if g == NoGroup {
		return "", errors.Join(g.open(h.Path(versionFile)), os.Remove(h.Path(groupTokenFile)))
	}
	if err := os.Chown(h.dir, -1, int(g)); err != nil {
		return "", fmt.Errorf("cannot share the home with group %d: %w\nthe user who runs the node must own the home, and be in that group", g, err)
	}
	// A home that was copied without its modes may have relied on its own.
	if err := errors.Join(os.Chmod(h.Path(filepath.Dir(phraseFile)), 0o700), os.Chmod(h.Path(tokenFile), 0o600)); err != nil {
		return "", err
	}
	if token, err = h.secret(groupTokenFile, GroupTokenPrefix, g); err != nil {
		return "", err
	}
	return token, errors.Join(g.open(h.Path(versionFile)), os.Chmod(h.dir, closed|0o010))
}

// Obstacle returns a folder above the home that g cannot pass through, or "".
func (h *Home) Obstacle(g Group) string {
	for dir := h.dir; dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
		if info, err := os.Stat(dir); err == nil && !g.Allowed(info, 1) {
			return dir
		}
	}
	return ""
}

// secret returns the random text in a file that g can read. It makes a new
// one if the file is missing or damaged, or if others could read it.
func (h *Home) secret(name, prefix string, g Group) (string, error) {
	fresh := prefix + randomHex()
	if info, err := os.Stat(h.Path(name)); err == nil && info.Size() == int64(len(fresh)) &&
		(g == NoGroup && info.Mode() == 0o600 || g.owns(info) && info.Mode() == 0o640) {
		if old, err := h.read(name); err != nil || len(old) == len(fresh) && strings.HasPrefix(old, prefix) {
			return old, err
		}
	}
	return fresh, h.writeFor(g, name, fresh)
}

// writeFor writes a file that g can read, with no newline.
func (h *Home) writeFor(g Group, name, content string) error {
	if err := durable.WriteFile(h.Path(name), []byte(content), 0o600); err != nil {
		return err
	}
	return g.open(h.Path(name))
}

// Foreign reports whether the home is another user's, so that this one can at
// most use its running node, as a member of its group.
func (h *Home) Foreign() bool {
	_, err := h.read(tokenFile)
	return errors.Is(err, fs.ErrPermission)
}

// ClientToken returns the token that this user may have: the operator's, or
// else the group's.
func (h *Home) ClientToken() (string, error) {
	if !h.Foreign() {
		return h.Token()
	}
	token, err := h.read(groupTokenFile)
	if err != nil {
		return "", h.notAdmitted(err)
	}
	return token, nil
}

func (h *Home) notAdmitted(cause error) error {
	return fault.Refused.Errorf("this user may not use the home %s: %w\nits operator can share it with `surety run --group NAME`", h.dir, cause)
}
