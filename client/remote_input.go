package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// maxName is the longest name in a URI, in bytes.
const maxName = 255

// Input is what a Remote uploads: the file or tree at Path, or else all that
// Stream reads. A stream is first copied to the folder for temporary files.
type Input struct {
	Path   string
	Stream io.Reader
}

// cargo is an Input that has been hashed, and can be read from any offset.
type cargo struct {
	bond.Item
	// car is set if the bytes are a CAR file, whose length is not known ahead.
	car   bool
	write func(ctx context.Context, w io.Writer, offset int64) error
	close func()
}

func (r *Remote) load(ctx context.Context, in Input, o PutOptions) (*cargo, error) {
	label := cmp.Or(o.Name, "file")
	switch {
	case o.Local:
		return nil, fault.Invalid.Errorf("what goes to a provider is not local: give --via or --local, not both")
	case len(o.Name) > maxName:
		return nil, fault.Invalid.Errorf("the name has %d bytes, over the limit of %d", len(o.Name), maxName)
	case o.Root != "" && !o.CAR:
		return nil, fault.Invalid.Errorf("--root chooses a DAG in one CAR file: give it with --car and one path")
	case in.Stream == nil:
		path, err := absolute(in.Path)
		if err != nil {
			return nil, err
		}
		in.Path, label = path, cmp.Or(o.Name, filepath.Base(path))
	}
	c, err := r.hash(ctx, in, o)
	if err != nil {
		return nil, err
	}
	if c.Label = label; o.CAR {
		c.Label = strings.TrimSuffix(label, ".car")
	}
	return c, nil
}

func (r *Remote) hash(ctx context.Context, in Input, o PutOptions) (*cargo, error) {
	if o.CAR {
		return r.hashDAG(ctx, in, o)
	} else if in.Stream != nil {
		return r.spool(ctx, in.Stream)
	}
	switch info, err := os.Stat(in.Path); {
	case err != nil:
		return nil, cannotRead(in.Path, err)
	case info.IsDir():
		return r.hashDAG(ctx, in, o)
	case !info.Mode().IsRegular():
		return nil, fault.Invalid.Errorf("%q is not a file or folder: pipe its bytes in instead", in.Path)
	}
	f, err := os.Open(in.Path)
	if err != nil {
		return nil, cannotRead(in.Path, err)
	}
	file, err := steady(f)
	var object cas.Object
	if err == nil {
		object, err = cas.Describe(ctx, file.from(0), func(done, _ int64) { r.tell(Event{Phase: "hashing", Done: done, Total: file.info.Size()}) })
	}
	return file.cargo(object, err)
}

func cannotRead(path string, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fault.Invalid.Errorf("cannot read %q: %w", path, errors.Unwrap(err))
	}
	return fmt.Errorf("cannot read %q: %w", path, errors.Unwrap(err))
}

func (r *Remote) hashing(done, total int64) {
	r.tell(Event{Phase: "hashing", Done: done, Total: total})
}

func cannotSpool(err error) error {
	return fmt.Errorf("cannot keep a temporary copy: %w\nset TMPDIR to a folder with room", err)
}

// spool copies a stream to a file with no name, of which a kill leaves nothing.
func (r *Remote) spool(ctx context.Context, stream io.Reader) (*cargo, error) {
	f, err := os.CreateTemp("", "surety-upload-")
	if err != nil {
		return nil, cannotSpool(err)
	}
	file := steadyFile{File: f}
	var object cas.Object
	if err = os.Remove(f.Name()); err == nil {
		object, err = cas.Describe(ctx, io.TeeReader(stream, f), r.hashing)
	}
	if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Path == f.Name() {
		err = cannotSpool(err)
	} else if err == nil {
		file, err = steady(f)
	}
	return file.cargo(object, err)
}

// hashDAG indexes a tree where it lies, or a copy of a CAR file's DAG, in a temporary store.
func (r *Remote) hashDAG(ctx context.Context, in Input, o PutOptions) (*cargo, error) {
	var root cas.Name
	if o.Root != "" {
		var err error
		if root, err = cas.ParseName(o.Root); err != nil || !root.CID.Defined() || len(root.Path) > 0 {
			return nil, fault.Invalid.Errorf("the root %.200q is not a CID", o.Root)
		}
	}
	dir, err := os.MkdirTemp("", "surety-upload-")
	if err != nil {
		return nil, cannotSpool(err)
	}
	store, err := cas.Open(dir, cas.Options{})
	if err != nil {
		return nil, errors.Join(cannotSpool(err), os.RemoveAll(dir))
	}
	c := &cargo{car: true, close: func() { _, _ = store.Close(), os.RemoveAll(dir) }} // nothing in it is needed again
	options := cas.PutOptions{
		Hold: cas.Hold{Reason: cas.Own}, Progress: r.hashing,
		Skipped: func(path, kind string) { r.notice("skipped %q: %s", path, kind) },
	}
	switch {
	case !o.CAR:
		options.Hold.Reason = cas.Shared
		c.Object, err = store.Put(ctx, in.Path, options)
	case in.Stream != nil:
		c.Object, err = store.PutCARStream(ctx, in.Stream, root.CID, options)
	default:
		c.Object, err = store.PutCAR(ctx, in.Path, root.CID, options)
	}
	if err != nil {
		c.close()
		return nil, err
	}
	c.write = func(ctx context.Context, w io.Writer, offset int64) error {
		return store.WriteCAR(ctx, cas.Place{Root: c.Object, CID: c.Object.CID, Dir: c.Object.Dir}, 1, &skipper{w, offset})
	}
	return c, nil
}

// skipper drops the first bytes that it is given.
type skipper struct {
	w    io.Writer
	skip int64
}

func (s *skipper) Write(p []byte) (n int, err error) {
	skipped := int(min(s.skip, int64(len(p))))
	if s.skip -= int64(skipped); skipped < len(p) {
		n, err = s.w.Write(p[skipped:])
	}
	return skipped + n, err
}

// steadyFile gives no byte once it has changed, since a provider refunds nothing for wrong ones.
type steadyFile struct {
	*os.File
	info fs.FileInfo
}

func steady(f *os.File) (steadyFile, error) {
	info, err := f.Stat()
	return steadyFile{f, info}, err
}

func (f steadyFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	if now, failed := f.Stat(); failed != nil {
		return 0, failed
	} else if now.Size() != f.info.Size() || !now.ModTime().Equal(f.info.ModTime()) {
		return 0, fmt.Errorf("%q changed while it was read\nput it again once it is finished", f.Name())
	}
	return n, err
}

func (f steadyFile) from(offset int64) io.Reader {
	return io.NewSectionReader(f, offset, f.info.Size()-offset)
}

// cargo takes the outcome of hashing f, and closes f if that is a failure.
func (f steadyFile) cargo(object cas.Object, err error) (*cargo, error) {
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return &cargo{
		Item: bond.Item{Object: object}, close: func() { _ = f.Close() }, // nothing in it is needed again
		write: func(_ context.Context, w io.Writer, offset int64) error {
			_, err := io.CopyBuffer(w, f.from(offset), make([]byte, sendBuffer))
			return err
		},
	}, nil
}
