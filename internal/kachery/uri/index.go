package uri

import (
	"encoding/json"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// MaxIndex bounds a directory's index, in bytes: about a million files.
	MaxIndex = 96 << 20
	// maxPath is the longest path that Linux takes.
	maxPath = 4096
)

// Dir is a directory of a sha1dir:// index.
type Dir struct {
	Files map[string]File `json:"files"`
	Dirs  map[string]*Dir `json:"dirs"`
}

// File is a file of an index. Its SHA1 is zero if the index has only its MD5.
type File struct {
	Size int64    `json:"size"`
	SHA1 cas.SHA1 `json:"sha1"`
}

// Entry is a directory if Dir is set, and otherwise a file.
type Entry struct {
	Path string // from the directory that was asked, with slashes
	Dir  *Dir
	File
}

// ParseIndex reads an index. The error is fault.Invalid.
func ParseIndex(data []byte) (*Dir, error) {
	var d Dir
	if json.Unmarshal(data, &d) != nil || d.Files == nil && d.Dirs == nil {
		return nil, fault.Invalid.Errorf("it is not the index of a directory\nto read it as a file, write sha1:// in place of sha1dir://")
	}
	return &d, nil
}

// Find follows a path. The error is fault.NotFound, and names the missing part.
func (d *Dir) Find(parts []string) (Entry, error) {
	for i, part := range parts {
		if below := d.Dirs[part]; below != nil {
			d = below
		} else if file, ok := d.Files[part]; ok && i == len(parts)-1 {
			return Entry{Path: path.Join(parts...), File: file}, nil
		} else {
			return Entry{}, fault.NotFound.Errorf("the directory has no %.200q\nlist it with `surety ls`", path.Join(parts[:i+1]...))
		}
	}
	return Entry{Path: path.Join(parts...), Dir: d}, nil
}

// Entries lists d by name. As in kachery, a directory hides a file of its name.
func (d *Dir) Entries() []Entry {
	entries := make(map[string]Entry, len(d.Files)+len(d.Dirs))
	for name, file := range d.Files {
		entries[name] = Entry{Path: name, File: file}
	}
	for name, below := range d.Dirs {
		if below != nil {
			entries[name] = Entry{Path: name, Dir: below}
		}
	}
	return slices.SortedFunc(maps.Values(entries), func(a, b Entry) int { return strings.Compare(a.Path, b.Path) })
}

// Walk lists all under d, each directory before its entries. A name that could
// lead out of d, or that no file can have, is fault.Invalid.
func (d *Dir) Walk() ([]Entry, error) { return d.walk("", nil) }

func (d *Dir) walk(prefix string, all []Entry) (_ []Entry, err error) {
	for _, e := range d.Entries() {
		name := e.Path
		e.Path = prefix + name
		if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") || len(e.Path) > maxPath {
			return nil, fault.Invalid.Errorf("the directory has the name %.200q, which is not safe to write\nlist it with `surety ls`, and get its files by their own URIs", name)
		}
		if all = append(all, e); e.Dir != nil {
			if all, err = e.Dir.walk(e.Path+"/", all); err != nil {
				return nil, err
			}
		}
	}
	return all, nil
}

// Name returns the name of e's content, if it is a file that can be served.
func (e Entry) Name() (cas.Name, error) {
	if e.SHA1.IsZero() {
		return cas.Name{}, fault.Invalid.Errorf("the directory gives no SHA-1 for %.200q, and Surety cannot find content by MD5\nif you have the file, store it with `surety put`", e.Path)
	}
	return cas.Name{SHA1: e.SHA1, Label: path.Base(e.Path)}, nil
}
