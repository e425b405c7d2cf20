package home

import (
	"errors"
	"io/fs"
	"os"
)

// kachery's client looks for the first two in its storage root, and takes
// their text exactly as it is.
const (
	kacheryNodeFile = "kachery-node-id"
	kacheryAuthFile = "client-auth"
	kacheryURLFile  = "kachery-api.url"
)

// PublishKachery makes the home a storage root for kachery's client, served
// at url, and returns the auth code. The code lasts as long as g stays the same.
func (h *Home) PublishKachery(g Group, nodeID, url string) (code string, err error) {
	if code, err = h.secret(kacheryAuthFile, "", g); err != nil {
		return "", err
	}
	return code, errors.Join(h.writeFor(g, kacheryNodeFile, nodeID), h.writeFor(g, kacheryURLFile, url))
}

// WithdrawKachery records that kachery's API is not served.
func (h *Home) WithdrawKachery() error {
	if err := os.Remove(h.Path(kacheryURLFile)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// KacheryURL returns where a running node serves kachery's API, or "".
func (h *Home) KacheryURL() string {
	url, _ := h.read(kacheryURLFile) // it is missing while the API is off
	return url
}
