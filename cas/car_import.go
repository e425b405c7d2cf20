package cas

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

// PutCAR stores the DAG under root from a CAR file of version 1 or 2, like Put.
// For cid.Undef it takes the file's own root. The file must have the whole DAG,
// whatever the store has: a block that is wrong, cut short or missing is
// fault.Corrupt, and nothing is stored.
func (s *Store) PutCAR(ctx context.Context, path string, root cid.Cid, o PutOptions) (Object, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return Object{}, fault.Invalid.Errorf("cannot read %q: %w", path, cause(err))
	case err != nil:
		return Object{}, cannotRead(path, err)
	case info.IsDir():
		return Object{}, fault.Invalid.Errorf("%q is a folder, not a CAR file: put it without --car", path)
	case !info.Mode().IsRegular():
		return Object{}, fault.Invalid.Errorf("%q is a %s, not a CAR file: pipe its bytes in instead", path, kindOf(info.Mode()))
	}
	f, err := os.Open(path)
	if err != nil {
		return Object{}, cannotRead(path, err)
	}
	defer f.Close()
	return s.putCAR(ctx, io.TeeReader(f, &meter{report: o.Progress, total: info.Size()}), f, root, o)
}

// PutCARStream is PutCAR for the bytes of r. Since blocks come in any order,
// it keeps them under tmp until it returns, which takes as much room again.
func (s *Store) PutCARStream(ctx context.Context, r io.Reader, root cid.Cid, o PutOptions) (Object, error) {
	spool, err := os.OpenFile(s.tempPath(), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return Object{}, s.space.explain(err)
	}
	room := &grant{space: s.space}
	defer room.release()
	defer s.removeOrWarn(spool.Name())
	defer spool.Close()
	object, err := s.putCAR(ctx, io.TeeReader(r, io.MultiWriter(room, spool, &meter{report: o.Progress, total: -1})), spool, root, o)
	return object, s.space.explain(err)
}

// putCAR reads r to its end, after which file has the same bytes.
func (s *Store) putCAR(ctx context.Context, r io.Reader, file io.ReaderAt, root cid.Cid, o PutOptions) (Object, error) {
	if o.Hold.Reason == Shared {
		return Object{}, fault.Invalid.Errorf("a CAR file's content cannot be shared from where it lies: put it instead")
	}
	car, err := scanCAR(ctx, r, file, root)
	if err != nil {
		return Object{}, err
	}
	graph, err := car.survey(ctx)
	if err != nil {
		return Object{}, err
	}
	object, err := s.Fetch(ctx, car, car.root, FetchOptions{
		Hold: o.Hold, MaxSize: -1, MaxDAGSize: -1, Graph: graph, Progress: o.Progress, Trial: o.Trial,
		Check: func(object Object) error {
			if o.Hashed != nil && !o.Trial {
				o.Hashed(object)
			}
			return nil
		},
	})
	if err != nil {
		return Object{}, errors.Join(err, s.Abandon(car.root, o.Hold.Channel))
	}
	return object, nil
}
