package cas

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/internal/fault"
)

// A batch of adoptions shares its syncs. It ends at this many files or bytes,
// which bounds the work that an interruption loses.
const (
	adoptFiles = 1024
	adoptBytes = 1 << 30
)

// Candidate is a file for Adopt.
type Candidate struct {
	Path  string
	SHA1  SHA1  // what it must hash to
	Size  int64 // as last seen; it orders the work and measures progress
	Label string
	// InPlace has it indexed where it lies, as befits a file that may be edited.
	InPlace bool
}

// Adoption is what became of a Candidate.
type Adoption struct {
	Root    Object // that has its bytes: itself, or the file whose page or manifest it is
	Known   bool   // the store had the bytes, and the file was not read
	Outside bool   // the bytes lie only outside the store
	Err     error  // why it was left out; fault.Corrupt if it has another SHA-1
}

// Adopt durably takes in files, for this machine only, without copying their
// bytes or changing their modes. Each enters the store as a reflink or else a
// hard link, and where neither can be made it is indexed where it lies. The
// results are in the order of files. The error is a failure of the store.
func (s *Store) Adopt(ctx context.Context, files []Candidate, progress Progress) ([]Adoption, error) {
	a := adopter{s: s, files: files, results: make([]Adoption, len(files)), meter: &meter{report: progress}}
	// Files with pages go first, so that their pages and manifests are known in their turn.
	var paged, others []int
	for i, f := range files {
		if a.meter.total += f.Size; f.Size > pageSize {
			paged = append(paged, i)
		} else {
			others = append(others, i)
		}
	}
	for _, rest := range [][]int{paged, others} {
		for len(rest) > 0 {
			n := 0
			for size := int64(0); n < min(len(rest), adoptFiles) && size < adoptBytes; n++ {
				size += files[rest[n]].Size
			}
			if err := a.batch(ctx, rest[:n]); err != nil {
				return nil, s.space.explain(err)
			}
			rest = rest[n:]
		}
	}
	return a.results, nil
}

type adopter struct {
	s       *Store
	files   []Candidate
	results []Adoption
	meter   *meter
}

func (a adopter) batch(ctx context.Context, indexes []int) error {
	if err := (&grant{space: a.s.space}).promise(0); err != nil {
		return err
	}
	drafts := make([]finished, len(indexes))
	err := crew(ctx, func(ctx context.Context, assign func(func() error) error) error {
		for n, i := range indexes {
			err := assign(func() (err error) {
				drafts[n], err = a.take(ctx, a.files[i], &a.results[i])
				return err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	drafts = slices.DeleteFunc(drafts, func(f finished) bool { return f.draft == nil })
	if err != nil {
		discardAll(drafts)
		return err
	}
	if err := a.s.commitAll(ctx, drafts); err != nil {
		return err
	}
	// Renaming a file onto another name of itself leaves both names.
	for _, f := range drafts {
		for _, file := range f.staged {
			a.s.removeOrWarn(file.path)
		}
	}
	return nil
}

// take settles one file, and returns its draft if it has to be committed.
func (a adopter) take(ctx context.Context, c Candidate, result *Adoption) (finished, error) {
	held, known, err := a.s.adopted(c.SHA1)
	if err != nil {
		return finished{}, err
	}
	temp := ""
	if !c.InPlace && (!known || held.Linked != "") {
		temp = a.s.twin(c.Path)
	}
	if known && temp == "" {
		*result = Adoption{Root: held.Object, Known: true, Outside: held.Linked != ""}
		a.meter.add(int(c.Size))
		return finished{}, nil
	}
	d, err := a.s.newDraft("")
	if err != nil {
		return finished{}, err
	}
	f := finished{draft: d, hold: Hold{Reason: Own, Label: c.Label}}
	if temp == "" {
		f.hold.Reason = Shared
		f.linked, _ = realPath(c.Path) // opening it will say what is wrong
	}
	if f.object, result.Err = a.index(ctx, f, c, temp); result.Err != nil {
		if d.discard(); temp != "" {
			a.s.removeOrWarn(temp)
		}
		return finished{}, ctx.Err()
	}
	*result = Adoption{Root: f.object, Outside: temp == ""}
	return f, nil
}

// twin gives a file a temporary name in the store, or returns "" if it cannot.
func (s *Store) twin(path string) string {
	temp := s.tempPath()
	if disk.Reflink(path, temp) == nil {
		return temp
	}
	// A hard link shares the file's mode, which the store must never have to change.
	if info, err := os.Lstat(path); err != nil || opensForGroup(info.Mode()) || os.Link(path, temp) != nil {
		return ""
	}
	return temp
}

// index fills a draft from the file's twin at temp, or else from where it lies.
func (a adopter) index(ctx context.Context, f finished, c Candidate, temp string) (Object, error) {
	file, err := openFile(temp+f.linked, disk.NoFollow) // one of the two is set
	if err != nil {
		return Object{}, cannotRead(c.Path, err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return Object{}, cannotRead(c.Path, err)
	}
	if !info.Mode().IsRegular() {
		return Object{}, fault.Invalid.Errorf("%q is not a regular file", c.Path)
	}
	h, err := hashStream(ctx, &steadyFile{file: file, stamp: disk.StampOf(info)}, a.meter)
	if err != nil {
		return Object{}, err
	}
	if h.SHA1 != c.SHA1 {
		return Object{}, fault.Corrupt.Errorf("its bytes have the SHA-1 %s", h.SHA1)
	}
	where := item{Top: true, Stored: temp != ""}
	if temp == "" {
		where.Outside, where.Stamp = f.linked, disk.StampOf(info)
	}
	return f.addHashed(h, where, temp, nil)
}

// adopted returns the file that has the bytes named h, if the user keeps it and
// it looks intact. What is only owed or cached may go, and does not count.
func (s *Store) adopted(h SHA1) (Held, bool, error) {
	place, err := s.Locate(Name{SHA1: h}, AnyChannel)
	var held Held
	if err == nil {
		held, err = s.Stat(place.Root.CID)
	}
	if err == nil && !held.Dir {
		err = s.Present(held.CID)
	}
	if errors.Is(err, fault.NotFound) || errors.Is(err, fault.Corrupt) {
		return Held{}, false, nil
	}
	kept := slices.ContainsFunc(held.Holds, func(h Hold) bool { return h.Reason == Own || h.Reason == Shared })
	return held, kept && !held.Dir, err
}
