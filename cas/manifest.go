package cas

import (
	"bytes"
	"context"
	"crypto/sha1"
	"encoding/json"
	"fmt"
	"slices"
	"sync"

	"github.com/surety-store/surety/internal/fault"
)

// Hashing a file's pages is a third of all the hashing of a fetch. A fetch that
// is given a manifest takes their SHA-1s from there, and each is checked when it
// is looked up, so a false manifest gives no bytes a false name.

// leastTold is the smallest file for which that is worth a request.
const leastTold = 3 * pageSize

// manifest returns kachery's compact manifest of a file that has pages.
func (it item) manifest() []byte {
	text := fmt.Appendf(nil, `{"size":%d,"sha1":"%s","chunks":[`, it.Size, it.SHA1)
	for i, page := range it.Pages {
		if i > 0 {
			text = append(text, ',')
		}
		start, end := it.page(i)
		text = fmt.Appendf(text, `{"start":%d,"end":%d,"sha1":"%s"}`, start, end, page)
	}
	return append(text, "]}"...)
}

// parseManifest returns the item whose manifest is exactly text, if it is of a file of that size.
func parseManifest(text []byte, size int64) (_ item, ok bool) {
	var m struct {
		SHA1   string
		Chunks []struct{ SHA1 string }
	}
	if json.Unmarshal(text, &m) != nil || int64(len(m.Chunks)) != (size+pageSize-1)/pageSize {
		return item{}, false
	}
	// A hash that is malformed is written out as another.
	parse := func(hex string) SHA1 { h, _ := ParseSHA1(hex); return h }
	it := item{Size: size, SHA1: parse(m.SHA1), Told: true}
	for _, page := range m.Chunks {
		it.Pages = append(it.Pages, parse(page.SHA1))
	}
	return it, bytes.Equal(it.manifest(), text)
}

// askManifest has a stop hashing pages once their SHA-1s are told. The function stop ends the asking.
func (a *aliaser) askManifest(ctx context.Context, size int64, manifest func(context.Context) []byte) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var asking sync.WaitGroup
	asking.Go(func() {
		if it, ok := parseManifest(manifest(ctx), size); ok {
			a.told.Store(&it)
		}
	})
	return func() {
		cancel()
		asking.Wait()
	}
}

// confirmed returns the item of a file that has gone through a. If what it was told
// disagrees with anything that it has hashed, it hashes the file at path again.
func (a *aliaser) confirmed(ctx context.Context, path string) (item, error) {
	it, told := a.item(), a.told.Load()
	if told == nil || a.offset == a.size {
		return it, nil
	}
	if told.SHA1 == it.SHA1 && slices.Equal(told.Pages[:1+len(a.later)], it.Pages[:1+len(a.later)]) {
		return *told, nil
	}
	f, err := openFile(path, 0)
	if err != nil {
		return item{}, err
	}
	defer f.Close()
	again, err := hashStream(ctx, f, &meter{})
	return again.item, err
}

// checkPage fails with fault.NotFound if a page that was only told to have the SHA-1 h has another.
func (v view) checkPage(page alias, h SHA1) error {
	it, err := v.item(page.File.Cid)
	if err != nil || !it.Told {
		return err
	}
	sum := sha1.New()
	if err := v.copyOut(v.s.life, page.File.Cid, page.Offset, page.Offset+page.Length, sum); err != nil {
		return err
	}
	if SHA1(sum.Sum(nil)) != h {
		return fault.NotFound.Errorf("%s is not in the store: the manifest of %s lists it falsely", h, page.File.Cid)
	}
	return nil
}
