package home

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"strconv"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/room"
)

// used reports whether the folder has something that is made after its version file.
func (h *Home) used() bool {
	for _, sign := range []string{room.BallastFile, storeLock, "index", "channels"} {
		if _, err := os.Stat(h.Path(sign)); err == nil {
			return true
		}
	}
	return false
}

// versionLost reports whether the folder is a home with no version in it.
func (h *Home) versionLost() bool {
	if line, err := h.read(versionFile); line != "" || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	_, err := os.Stat(h.Path(nodeFile))
	return err == nil && h.used()
}

// Mend makes again the files that are lost and held nothing of value, and
// names those that it cannot judge.
func (l *Lease) Mend(log *slog.Logger) error {
	h := l.home
	remake := func(name, line string) error {
		log.Warn("a file was missing or damaged, and is made again", "path", h.Path(name))
		return h.write(name, line)
	}
	// Each database records its own format, so a guess here cannot harm a newer one.
	if h.versionLost() {
		if err := remake(versionFile, strconv.Itoa(format)); err != nil {
			return err
		}
	}
	if info, err := os.Stat(h.Path(configFile)); err != nil || info.Size() == 0 {
		log.Warn("the settings are missing or empty, so each has its default", "path", h.Path(configFile))
	}
	if _, err := h.Token(); errors.Is(err, fault.Corrupt) {
		return remake(tokenFile, randomHex())
	}
	return nil
}

// Republish puts back what commands need to find the server that published url,
// if someone has deleted or cut it. A token that the operator changed stays.
func (l *Lease) Republish(url, token string, g Group) error {
	h := l.home
	if _, err := h.Token(); errors.Is(err, fault.Corrupt) {
		if err := h.write(tokenFile, token); err != nil {
			return err
		}
	}
	if found, _ := h.URL(); found == url {
		return nil
	}
	return errors.Join(l.url.Close(), l.Publish(url, g))
}
