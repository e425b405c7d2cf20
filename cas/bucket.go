package cas

import (
	"context"
	"errors"
	"io/fs"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/surety-store/surety/cas/driver"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const (
	// shelfFile has the URL of the bucket that the home's store lies in, if it does.
	shelfFile = "store.url"
	// ownersDir, in a bucket, has an empty key named after the node that uses it.
	ownersDir = "owners"
	// greetTimeout is how long a start waits for a bucket that it can do without.
	greetTimeout = 5 * time.Second
)

// openShelf opens the driver of the bucket, or else of the home.
func (s *Store) openShelf(o Options) (err error) {
	location := text.Unwrap(o.Bucket)
	if s.remote = location != ""; !s.remote {
		s.shelf, err = driver.Open(s.life, (&url.URL{Scheme: "file", Path: filepath.ToSlash(s.home)}).String())
		return err
	}
	if s.shelf = o.shelf; s.shelf == nil {
		if !strings.HasPrefix(strings.ToLower(location), "s3://") {
			return fault.Invalid.Errorf("`store` is no bucket: write s3://BUCKET/PREFIX?endpoint=URL&region=REGION, or leave it empty")
		}
		if s.shelf, err = driver.Open(s.life, location); err != nil {
			return err
		}
	}
	s.bucket, _, _ = strings.Cut(location, "?")
	s.bucket = strings.TrimRight(s.bucket, "/")
	return nil
}

// attach sees to it that the shelf is the one that the home's objects lie on,
// and no other node's. It reports whether the index describes that shelf, and
// whether the shelf can be reached.
func (s *Store) attach(o Options, indexed bool) (whole, reached bool, err error) {
	saved, err := os.ReadFile(s.path(shelfFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, false, err
	}
	was, now := strings.TrimSpace(string(saved)), text.Unwrap(o.Bucket)
	if was == "" && now == "" {
		return indexed, true, nil
	}
	var ours bool
	if s.remote {
		patience := requestTimeout
		if indexed && was == now {
			patience = greetTimeout
		}
		ours, err = s.owns(o.Owner, patience)
		if patience == greetTimeout && fault.Of(err) == fault.Unavailable {
			s.log.Warn("the store's bucket is out of reach: its files are unavailable until it is back", "error", err)
			return true, false, nil
		} else if err != nil {
			return false, false, err
		}
	}
	// A bucket that bears this node's mark is the same one, by whatever URL it is reached.
	same := was == now || ours && s.sameKeys(was)
	switch full, err := s.hasContent(indexed, was); {
	case err != nil:
		return false, false, err
	case full && !same:
		return false, false, fault.Invalid.Errorf("its files lie in %s, and `store` in config.toml names %s\n"+
			"set it back; to move, start a node with a new home there, and drain this one", describeShelf(was), describeShelf(now))
	case !ours && !indexed && was == now:
		return false, false, fault.Unavailable.Errorf("the index is lost, and %s shows nothing of this node's\n"+
			"if the bucket was emptied for good, remove %s to start again", s.bucket, s.path(shelfFile))
	case !ours && full:
		s.log.Warn("the store's bucket has lost this node's mark, and may have lost its files", "bucket", s.bucket)
	}
	if !same && indexed { // it has no objects, and its sets' names may be taken on the new shelf
		if err := errors.Join(s.db.Close(), os.RemoveAll(s.path(indexDir))); err != nil {
			return false, false, err
		}
		if indexed, err = s.tryIndex(false); err != nil {
			return false, false, err
		}
	}
	if s.remote && !ours {
		if err := s.own(o.Owner); err != nil {
			return false, false, err
		}
	}
	if was != now {
		err = durable.WriteFile(s.path(shelfFile), []byte(now+"\n"), 0o600)
	}
	return indexed, true, err
}

// sameKeys reports whether a URL has the bucket and prefix of the store's.
func (s *Store) sameKeys(location string) bool {
	location, _, _ = strings.Cut(location, "?")
	return strings.TrimRight(location, "/") == s.bucket
}

func describeShelf(location string) string {
	if location == "" {
		return "the home"
	}
	return location
}

// hasContent reports whether the shelf at was may have anything of this store's.
func (s *Store) hasContent(indexed bool, was string) (bool, error) {
	for _, prefix := range []string{rootPrefix, unrecordedPrefix} {
		if page, err := s.db.Page(prefix, "", 1); len(page) > 0 || err != nil {
			return true, err
		}
	}
	if was != "" {
		return !indexed, nil
	}
	for _, dir := range []string{recordsDir, packsDir, sha1Dir} {
		if entries, err := os.ReadDir(s.path(dir)); !indexed && len(entries) > 0 || err != nil {
			return true, err
		}
	}
	return false, nil
}

// owns reports whether the bucket bears the owner's mark, and refuses one that bears another.
func (s *Store) owns(owner string, patience time.Duration) (ours bool, _ error) {
	if owner == "" {
		return false, fault.Invalid.Errorf("a store in a bucket needs the name of its owner")
	}
	ctx, cancel := context.WithTimeout(s.life, patience)
	defer cancel()
	for mark, err := range s.shelf.List(ctx, ownersDir+"/") {
		if err != nil && ctx.Err() != nil {
			return false, fault.Unavailable.Errorf("%s did not answer in %s", s.bucket, patience)
		} else if err != nil {
			return false, err
		}
		if ours = path.Base(mark.Key) == owner; !ours {
			return false, fault.Refused.Errorf("%s belongs to the node %s, and two nodes would delete each other's files\n"+
				"choose another prefix; if that node is gone for good, delete %s to take over its files", s.bucket, path.Base(mark.Key), s.nameOf(mark.Key))
		}
	}
	return ours, nil
}

// own marks the bucket. Of two nodes that do so at once, at least one sees the other and withdraws.
func (s *Store) own(owner string) error {
	ctx, cancel := context.WithTimeout(s.life, requestTimeout)
	defer cancel()
	mark := path.Join(ownersDir, owner)
	if err := s.shelf.Put(ctx, mark, strings.NewReader(""), 0); err != nil {
		return err
	}
	if _, err := s.owns(owner, requestTimeout); err != nil {
		return errors.Join(err, s.shelf.Delete(ctx, mark))
	}
	return nil
}
