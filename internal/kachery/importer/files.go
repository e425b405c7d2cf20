package importer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

// maxLinkRecord bounds the file that describes a link: thousands of paths.
const maxLinkRecord = 4 << 20

// lead is one place that claims to have the bytes of a SHA-1.
type lead struct {
	cas.Candidate
	record string // for a link, the file that describes it
	// unsure is set in the layout where classic kachery also cached ranges,
	// under names that are not their hashes.
	unsure bool
	err    error
}

// leads has, for each SHA-1, the places to try in order.
type leads struct {
	order []cas.SHA1
	of    map[cas.SHA1][]lead
}

func (l *leads) add(found lead) {
	if l.of[found.SHA1] == nil {
		l.order = append(l.order, found.SHA1)
	}
	l.of[found.SHA1] = append(l.of[found.SHA1], found)
}

func (r *run) files(ctx context.Context) error {
	r.Observe(client.Event{Phase: "listing", Total: -1})
	all, err := r.findLeads(ctx)
	if err != nil {
		return err
	}
	listed := map[cid.Cid]bool{}
	// Each round tries the next lead of every hash that is still missing.
	for round, missing := 0, all.order; len(missing) > 0; round++ {
		var tried []*lead
		var candidates []cas.Candidate
		for _, h := range missing {
			if l := &all.of[h][round]; l.err == nil {
				tried, candidates = append(tried, l), append(candidates, l.Candidate)
			}
		}
		adoptions, err := r.Store.Adopt(ctx, candidates, func(done, total int64) {
			r.Observe(client.Event{Phase: "hashing", Done: done, Total: total})
		})
		if err != nil {
			return err
		}
		for i, a := range adoptions {
			if tried[i].err = a.Err; a.Err != nil {
				continue
			}
			if r.count(*tried[i], a); !listed[a.Root.CID] {
				listed[a.Root.CID], r.Objects = true, append(r.Objects, a.Root)
			}
		}
		missing = slices.DeleteFunc(missing, func(h cas.SHA1) bool {
			over := all.of[h][round].err == nil || round == len(all.of[h])-1
			if over {
				r.listFailures(all.of[h][:round+1])
			}
			return over
		})
	}
	return nil
}

func (r *run) count(l lead, a cas.Adoption) {
	count := &r.Files
	if l.record != "" {
		count = &r.Links
	} else if a.Outside {
		r.InPlace++
	}
	if a.Known {
		count.Present++
	} else {
		count.Added++
		r.Bytes += a.Root.Size
	}
}

// listFailures lists each damaged file, and the links only if the content is lost.
func (r *run) listFailures(tried []lead) {
	lost := tried[len(tried)-1].err != nil
	for _, l := range tried {
		switch {
		case l.err == nil, l.unsure && errors.Is(l.err, fault.Corrupt):
		case l.record == "":
			r.damage("file", l.Path, l.err)
		case lost && l.Path == "":
			r.damage("link", l.record, l.err)
		case lost:
			r.damage("link", l.record, fmt.Errorf("%q has changed or gone: %w", l.Path, l.err))
		}
	}
}

func (r *run) findLeads(ctx context.Context) (*leads, error) {
	// A cache of classic kachery or MountainTools has its fan-out at the top.
	folders := append([]string{"sha1", "sha1-trash"}, strings.Split("0123456789abcdef", "")...)
	for i := range 256 {
		folders = append(folders, fmt.Sprintf("%02x", i))
	}
	const linkFolder = "linked_files"
	all := &leads{of: map[cas.SHA1][]lead{}}
	var links []lead
	for _, folder := range append(folders, linkFolder) {
		err := r.walk(ctx, "file", folder, func(path, relative string, e fs.DirEntry) error {
			name, suffix, dotted := strings.Cut(e.Name(), ".")
			switch h, err := cas.ParseSHA1(name); {
			case err != nil:
			case suffix == "link", suffix == "hints.json", !dotted && folder == linkFolder:
				links = append(links, readLinks(path, h)...)
			case !dotted:
				l := lead{Candidate: cas.Candidate{Path: path, SHA1: h, InPlace: e.Type()&fs.ModeSymlink != 0}}
				l.unsure = len(folder) == 1 || strings.Index(relative, "/") == 1
				l.Size, l.err = regular(path)
				all.add(l)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	for _, l := range links {
		all.add(l)
	}
	if path, ok := r.has("md5"); ok {
		r.Observe(client.Event{Notice: fmt.Sprintf("left out %q, since files are not found by MD5: keep them with `surety put`", path)})
	}
	return all, nil
}

// linkRecord is the union of the three forms that a link has had.
type linkRecord struct {
	Path  string
	Size  *int64
	Stat  *linkRecord
	Files []linkRecord
}

func readLinks(record string, h cas.SHA1) (found []lead) {
	var parsed linkRecord
	data, err := readSmall(record, maxLinkRecord)
	if err == nil && json.Unmarshal(data, &parsed) != nil {
		err = errors.New("it is not the JSON of a link")
	}
	if err != nil {
		return []lead{{Candidate: cas.Candidate{SHA1: h}, record: record, err: err}}
	}
	if parsed.Files == nil {
		parsed.Files = []linkRecord{parsed}
	}
	for _, link := range parsed.Files {
		if link.Stat != nil {
			if link.Size = link.Stat.Size; link.Path == "" {
				link.Path = link.Stat.Path
			}
		}
		l := lead{Candidate: cas.Candidate{SHA1: h, InPlace: true, Label: filepath.Base(link.Path)}, record: record}
		if !filepath.IsAbs(link.Path) {
			l.err = errors.New("it has no absolute path")
		} else {
			// The hash decides, not the time: a file that was only touched or restored is good.
			l.Path = link.Path
			if l.Size, l.err = regular(l.Path); l.err == nil && link.Size != nil && *link.Size != l.Size {
				l.err = fmt.Errorf("it has %d bytes, and had %d", l.Size, *link.Size)
			}
		}
		found = append(found, l)
	}
	return found
}
