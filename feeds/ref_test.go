package feeds

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"net/url"
	"os"
	"testing"
)

func TestKacherysNames(t *testing.T) {
	var golden struct {
		Seed, Feed, PEM string
		Subfeeds        []struct{ Name, Hash string }
	}
	data, err := os.ReadFile("testdata/kachery.json")
	ok(t, err)
	ok(t, json.Unmarshal(data, &golden))
	seed, err := hex.DecodeString(golden.Seed)
	ok(t, err)
	id := IDOf(ed25519.NewKeyFromSeed(seed))
	der, err := x509.MarshalPKIXPublicKey(ed25519.PublicKey(id[:]))
	ok(t, err)
	if public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}); id.String() != golden.Feed || string(public) != golden.PEM || len(golden.Subfeeds) != 5 {
		t.Fatalf("the feed is %s, or %s, with %d subfeeds", id, public, len(golden.Subfeeds))
	}
	for _, s := range golden.Subfeeds {
		var name string
		ok(t, json.Unmarshal([]byte(s.Name), &name))
		if ref, err := ParseURI(id.URI() + "/" + url.PathEscape(name)); err != nil || ref.Subfeed.String() != s.Hash {
			t.Errorf("%s gives %s, want %s: %v", s.Name, ref.Subfeed, s.Hash, err)
		}
	}
}
