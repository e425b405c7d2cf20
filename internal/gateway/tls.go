package gateway

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const (
	maxPEM = 1 << 20
	// rereadEvery is how soon a renewed certificate is used.
	rereadEvery = time.Second
)

// certificate follows the files of a certificate and its key.
type certificate struct {
	certFile, keyFile string
	log               *slog.Logger

	mu      sync.Mutex
	pair    *tls.Certificate
	read    time.Time
	failing bool
}

func openCertificate(certFile, keyFile string, log *slog.Logger) (*certificate, error) {
	if certFile == "" {
		return nil, fault.Invalid.Errorf("the gateway has a key and no certificate\ngive --gateway-cert too")
	}
	c := &certificate{certFile: certFile, keyFile: cmp.Or(keyFile, certFile), log: log}
	return c, c.reread()
}

func (c *certificate) config() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if time.Since(c.read) > rereadEvery {
			err := c.reread()
			if err != nil && !c.failing {
				c.log.Warn("the gateway keeps its former certificate", "err", err)
			}
			c.failing = err != nil
		}
		return c.pair, nil
	}}
}

func (c *certificate) reread() error {
	c.read = time.Now()
	cert, err := readPEM(c.certFile)
	if err != nil {
		return err
	}
	key, err := readPEM(c.keyFile)
	if err != nil {
		return err
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return fault.Invalid.Errorf("%q and %q are not a certificate and its key in PEM: %w\ngive them with --gateway-cert and --gateway-key", c.certFile, c.keyFile, err)
	}
	c.pair = &pair
	return nil
}

// readPEM returns a file's lines as PEM wants them, however they were saved.
func readPEM(path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && (!info.Mode().IsRegular() || info.Size() > maxPEM) {
		return nil, fault.Invalid.Errorf("%q is not a PEM file of up to %d bytes", path, maxPEM)
	}
	saved, err := os.ReadFile(path)
	if err != nil {
		return nil, fault.Invalid.Errorf("cannot read the gateway's certificate or key: %w", err)
	}
	var clean []byte
	for line := range strings.Lines(text.Decode(saved)) {
		clean = append(append(clean, strings.TrimSpace(line)...), '\n')
	}
	return clean, nil
}
