// Package home lays out a node's folder: its format version, keys, settings
// and locks. docs/home.md describes it.
package home

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/gofrs/flock"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/keys"
	"github.com/surety-store/surety/internal/room"
	"github.com/surety-store/surety/internal/text"
)

// format is the version of the layout. Init writes it last, so a folder
// without it is not a home yet.
const format = 1

const (
	versionFile   = "version"
	configFile    = "config.toml"
	tokenFile     = "api.token"
	urlFile       = "api.url"
	phraseFile    = "keys/phrase"
	nodeFile      = "keys/node"
	validatorFile = "keys/validator"
)

// Home is an initialised folder of a format that this program reads.
type Home struct{ dir string }

// Keys are a node's secrets. The account's comes from the phrase; the other
// two are random and never leave the machine.
type Keys struct {
	Phrase                   keys.Phrase
	Account, Node, Validator ed25519.PrivateKey
}

// Default returns SURETY_HOME, or else .surety in the user's home folder.
func Default() (string, error) {
	if dir := os.Getenv("SURETY_HOME"); dir != "" {
		return dir, nil
	}
	user, err := os.UserHomeDir()
	if err != nil {
		return "", fault.Invalid.Errorf("%w\ngive --home DIR, or set SURETY_HOME", err)
	}
	return filepath.Join(user, ".surety"), nil
}

// Init makes a home for the account with this phrase. It never replaces one.
func Init(dir string, phrase keys.Phrase) (*Home, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	h := &Home{dir}
	if err := errors.Join(durable.MkdirAll(filepath.Dir(dir), 0o755), durable.MkdirAll(h.Path("keys"), 0o700)); err != nil {
		return nil, fmt.Errorf("make a home: %w", err)
	}
	lock := flock.New(h.Path(guestsLock))
	if err := lock.Lock(); err != nil {
		return nil, err
	}
	defer lock.Close()
	if _, err := os.Stat(h.Path(versionFile)); err == nil || h.used() {
		return nil, fault.Invalid.Errorf("%s is a home already, and is left as it is\nuse it, or give another with --home", dir)
	}
	files := [][2]string{
		{phraseFile, string(phrase)},
		{nodeFile, randomHex()},
		{validatorFile, randomHex()},
		{tokenFile, randomHex()},
	}
	if _, err := os.Stat(h.Path(configFile)); err != nil {
		files = append(files, [2]string{configFile, defaultConfig})
	}
	for _, f := range append(files, [2]string{versionFile, strconv.Itoa(format)}) {
		if err := h.write(f[0], f[1]); err != nil {
			return nil, fmt.Errorf("make a home: %w", err)
		}
	}
	room.Keep(dir, slog.New(slog.DiscardHandler)).Close()
	return h, nil
}

func randomHex() string {
	var b [32]byte
	_, _ = rand.Read(b[:]) // never fails
	return hex.EncodeToString(b[:])
}

// Open checks that dir is a home of a known format, and changes nothing.
func Open(dir string) (*Home, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	h := &Home{dir}
	line, err := h.read(versionFile)
	switch {
	case h.versionLost():
		return h, nil // see Lease.Mend
	case errors.Is(err, fs.ErrNotExist):
		return nil, fault.Invalid.Errorf("there is no Surety home in %s\nmake one with `surety init`, or give --home", dir)
	case errors.Is(err, fs.ErrPermission):
		return nil, h.notAdmitted(err)
	case err != nil:
		return nil, err
	}
	switch version, err := strconv.Atoi(line); {
	case err != nil || version < 1:
		return nil, fault.Corrupt.Errorf("%s should hold the home's format version, a number such as %d", h.Path(versionFile), format)
	case version > format:
		return nil, fmt.Errorf("%s has format %d, and this program reads up to %d\nupgrade Surety", dir, version, format)
	}
	return h, nil
}

// Path returns the absolute path of something in the home.
func (h *Home) Path(parts ...string) string {
	return filepath.Join(append([]string{h.dir}, parts...)...)
}

// Keys reads the secrets.
func (h *Home) Keys() (k Keys, err error) {
	line, err := h.read(phraseFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return k, err
	}
	if k.Phrase, err = keys.ParsePhrase(line); err != nil {
		return k, fault.Corrupt.Errorf("%s is missing or damaged\nwrite the 24 words of the recovery phrase into it", h.Path(phraseFile))
	}
	k.Account = k.Phrase.Account()
	if k.Node, err = h.readKey(nodeFile); err != nil {
		return k, err
	}
	k.Validator, err = h.readKey(validatorFile)
	return k, err
}

func (h *Home) readKey(name string) (ed25519.PrivateKey, error) {
	line, err := h.read(name)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	seed, err := hex.DecodeString(line)
	if err != nil || len(seed) != ed25519.SeedSize {
		return nil, fault.Corrupt.Errorf("%s is missing or damaged: it should hold 64 hex digits\n"+
			"restore it from a backup; without one, keep this home for its files, make another with `surety init --restore`, and use `surety join --recover`", h.Path(name))
	}
	return ed25519.NewKeyFromSeed(seed), nil
}

// Token returns the secret that the HTTP API asks for.
func (h *Home) Token() (string, error) {
	token, err := h.read(tokenFile)
	if (err == nil || errors.Is(err, fs.ErrNotExist)) && len(token) < 16 {
		err = fault.Corrupt.Errorf("%s is missing or damaged\ntry again, or restart the node: it makes the file anew", h.Path(tokenFile))
	}
	return token, err
}

func (h *Home) readText(name string) (string, error) {
	data, err := os.ReadFile(h.Path(name))
	return text.Decode(data), err
}

func (h *Home) read(name string) (string, error) {
	line, err := h.readText(name)
	return strings.TrimSpace(line), err
}

func (h *Home) write(name, line string) error {
	return durable.WriteFile(h.Path(name), []byte(line+"\n"), 0o600)
}
