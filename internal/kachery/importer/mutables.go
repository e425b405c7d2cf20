package importer

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha1"
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"unicode/utf8"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/canon"
	"github.com/surety-store/surety/internal/kachery/mutable"
)

// authCodesKey holds passwords of the old daemon's API, which are left behind.
const authCodesKey = `"_other_client_auth_codes"`

// mutableRows takes in the daemon's mutables. A problem never quotes a value,
// which may be a secret.
func (r *run) mutableRows(ctx context.Context) error {
	return r.database("mutable", "mutables.db", func(db *sql.DB, path string) error {
		r.Observe(client.Event{Phase: "mutables", Total: -1})
		for row, err := range rows(ctx, db, "SELECT sha1, key, value FROM mutables") {
			if err != nil {
				r.damage("mutable", path, err)
				break
			}
			hash, key, value := row[0], row[1], row[2]
			var feed struct{ Type, FeedID string }
			switch sum := sha1.Sum(key); {
			case json.Unmarshal(key, &feed) == nil && feed.Type == "feedConfig":
				err = r.adoptKey(ctx, feed.FeedID, value)
			case string(key) == authCodesKey:
			case !strings.EqualFold(string(hash), hex.EncodeToString(sum[:])):
				err = fault.Corrupt.Errorf("the key does not have the SHA-1 that it is filed under")
			default:
				err = r.setMutable(key, value)
			}
			if err := r.sift("mutable", fmt.Sprintf("%.200s", key), err); err != nil {
				return err
			}
		}
		return nil
	})
}

// sift lists an error that is the source's fault, and returns any other.
func (r *run) sift(kind, name string, err error) error {
	if errors.Is(err, fault.Invalid) || errors.Is(err, fault.Corrupt) {
		r.damage(kind, name, err)
		return nil
	}
	return err
}

// mutableFiles takes in the mutables of later generations: texts, named by their paths.
func (r *run) mutableFiles(ctx context.Context) error {
	return r.walk(ctx, "mutable", "mutables", func(path, name string, _ fs.DirEntry) error {
		text, err := readSmall(path, mutable.MaxValue)
		if err == nil && (!utf8.Valid(text) || !utf8.ValidString(name)) {
			err = errors.New("it is not UTF-8 text")
		}
		if err != nil {
			r.damage("mutable", path, err)
			return nil
		}
		key, _ := json.Marshal(name) // strings always encode
		value, _ := json.Marshal(string(text))
		return r.sift("mutable", path, r.setMutable(key, value))
	})
}

// setMutable never replaces a value.
func (r *run) setMutable(key, value []byte) error {
	if !json.Valid(value) {
		return fault.Corrupt.Errorf("the value is not JSON")
	}
	set, err := r.Mutables.Set(key, value, false)
	if err != nil {
		return err
	}
	if set {
		r.Import.Mutables.Added++
		return nil
	}
	here, _, err := r.Mutables.Get(key)
	if err != nil {
		return err
	}
	if r.Import.Mutables.Present++; !sameJSON(here, value) {
		r.Differ++
	}
	return nil
}

func sameJSON(a, b []byte) bool {
	if bytes.Equal(a, b) {
		return true
	}
	a, badA := canon.JSON(a)
	b, badB := canon.JSON(b)
	return badA == nil && badB == nil && bytes.Equal(a, b)
}

func (r *run) adoptKey(ctx context.Context, feed string, config []byte) error {
	id, err := feeds.ParseID(feed)
	if err != nil {
		return err
	}
	var secret struct{ PrivateKey string }
	_ = json.Unmarshal(config, &secret) // then there is no key
	seed, err := hex.DecodeString(secret.PrivateKey)
	if err != nil || len(seed) != ed25519.SeedSize || !ed25519.PublicKey(id[:]).Equal(ed25519.NewKeyFromSeed(seed).Public()) {
		return fault.Corrupt.Errorf("it does not hold the key of its feed, which can be read but not appended to")
	}
	if r.Feeds.FeedWritable(id) {
		return nil
	}
	return r.Feeds.Adopt(ctx, [32]byte(seed))
}
