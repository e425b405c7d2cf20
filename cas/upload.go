package cas

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// uploadPrefix begins the name of a partial upload's file under tmp.
	uploadPrefix = "upload-"
	carSuffix    = ".car"
)

// Upload is an object whose bytes come in order, over any number of attempts
// and restarts. They count toward the quota, and stay until Finish or Drop.
// Only Size may run beside another method.
type Upload struct {
	s    *Store
	name string
	// sums has the whole leaves that have been hashed, so that an attempt goes on from the last.
	sums *fileSums
}

func uploadScope(channel string) string {
	scope := sha256.Sum256([]byte(channel))
	return fmt.Sprintf("%s%x-", uploadPrefix, scope[:16])
}

// Upload returns a channel's upload of that number, which may have no bytes yet.
func (s *Store) Upload(channel string, number uint64) *Upload {
	return &Upload{s: s, name: uploadScope(channel) + strconv.FormatUint(number, 10), sums: newFileSums()}
}

// Uploads returns the numbers of a channel's uploads that lie on the disk.
func (s *Store) Uploads(channel string) (numbers []uint64) {
	scope := uploadScope(channel)
	for _, name := range s.space.partials(scope) {
		if n, err := strconv.ParseUint(strings.TrimSuffix(name[len(scope):], carSuffix), 10, 64); err == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

func (u *Upload) file(car bool) string {
	if car {
		return u.name + carSuffix
	}
	return u.name
}

func (u *Upload) path(car bool) string { return u.s.path(tmpDir, u.file(car)) }

// Size returns how many bytes have come: of a CAR file, or of the file itself.
func (u *Upload) Size(car bool) int64 {
	info, err := os.Stat(u.path(car))
	if err != nil {
		return 0
	}
	return info.Size()
}

// Drop removes what has come.
func (u *Upload) Drop() error { return errors.Join(u.drop(false), u.drop(true)) }

func (u *Upload) drop(car bool) error {
	if !car {
		u.sums = newFileSums()
	}
	if err := os.Remove(u.path(car)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	u.s.space.setPartial(u.file(car), 0)
	return nil
}

// Append adds the bytes of r, and keeps those that it has read if r fails. It
// first sets room aside for expected bytes in all, and drops any of the other form.
func (u *Upload) Append(ctx context.Context, r io.Reader, car bool, expected int64) error {
	if err := u.drop(!car); err != nil {
		return err
	}
	size, room := u.Size(car), &grant{space: u.s.space}
	defer room.release()
	if err := room.promise(max(expected-size, 0)); err != nil {
		return err
	}
	f, err := os.OpenFile(u.path(car), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return u.s.space.explain(err)
	}
	if size < u.sums.size() { // something else has cut the file
		u.sums = newFileSums()
	}
	// What an earlier run of the node left is hashed by Finish, when the sender no longer waits to write.
	err = errors.Join(u.write(ctx, f, size, r, room, !car && size-u.sums.size() < unixfs.LeafSize), f.Close())
	if size = u.Size(car); size == 0 {
		return errors.Join(u.s.space.explain(err), u.drop(car))
	}
	u.s.space.setPartial(u.file(car), size)
	return u.s.space.explain(err)
}

// write copies r to the end of f. If hashing, each leaf that it completes goes into the sums.
func (u *Upload) write(ctx context.Context, f *os.File, size int64, r io.Reader, room *grant, hashing bool) (err error) {
	w, pipe := disk.Writer{File: f, Cached: true}, pipeline{lanes: u.sums.lanes()}
	w.Skip(int(size))
	for ended := false; err == nil && !ended; {
		buf, begun, n := Buffer(unixfs.LeafSize), int(size%unixfs.LeafSize), 0
		if _, err = f.ReadAt(buf[:begun], size-int64(begun)); err == nil {
			n, ended, err = fill(ctx, r, buf[begun:])
		}
		unwritten := room.spend(int64(n))
		if unwritten == nil {
			_, unwritten = w.Write(buf[begun : begun+n])
		}
		if size, err = size+int64(n), cmp.Or(unwritten, err); hashing && unwritten == nil && begun+n == len(buf) {
			_ = pipe.feed(buf, buf) // hashing cannot fail
		} else {
			recycle(buf)
		}
	}
	return cmp.Or(err, pipe.finish())
}

// Finish makes an object of what has come, durably, and so ends the upload. Of
// want it uses the CID, to find the DAG in a CAR file; o.Check compares the
// rest. A CAR file that is cut short or lacks a block gives ErrIncomplete, and
// what is none at all fault.Invalid. A wrong block or another DAG is fault.Corrupt.
func (u *Upload) Finish(ctx context.Context, car bool, want Object, o FetchOptions) error {
	finish := u.finishFile
	if car {
		finish = func(ctx context.Context, o FetchOptions) error { return u.finishCAR(ctx, want, o) }
	}
	if err := finish(ctx, o); err != nil {
		return err
	}
	return u.Drop()
}

// finishFile gives the file its final name, and does not copy it.
func (u *Upload) finishFile(ctx context.Context, o FetchOptions) error {
	path := u.path(false)
	f, err := os.OpenFile(path, os.O_RDONLY|os.O_CREATE, 0o600) // an empty upload has no file
	if err != nil {
		return u.s.space.explain(err)
	}
	defer f.Close()
	h, err := u.sums.finish(ctx, io.NewSectionReader(f, u.sums.size(), unixfs.MaxSize), &meter{}, &pipeline{})
	if u.sums = newFileSums(); err != nil {
		return err
	}
	defer func() { u.s.space.setPartial(u.name, u.Size(false)) }()
	_, err = u.s.put(ctx, PutOptions{Hold: o.Hold}, "", func(p *putter) (Object, error) {
		temp := u.s.tempPath()
		object, err := p.addHashed(h, item{Top: true, Stored: true}, temp, nil)
		if err == nil {
			err = o.accept(object)
		}
		if err == nil {
			err = os.Rename(path, temp)
		}
		if err != nil {
			return Object{}, err
		}
		return object, f.Chmod(0o444)
	})
	return err
}

func (u *Upload) finishCAR(ctx context.Context, want Object, o FetchOptions) error {
	f, err := os.OpenFile(u.path(true), os.O_RDONLY|os.O_CREATE, 0o600)
	if err != nil {
		return u.s.space.explain(err)
	}
	defer f.Close()
	car, err := scanCAR(ctx, f, f, want.CID)
	if fault.Of(err) == fault.Invalid && !errors.Is(err, ErrIncomplete) {
		return fault.Invalid.Errorf("this is no CAR file of version 1 or 2 that a provider can read")
	} else if err != nil {
		return err
	}
	if o.Graph, err = car.survey(ctx); errors.Is(err, ErrIncomplete) && car.hasOtherDAG(ctx) {
		return fault.Corrupt.Errorf("the CAR file has the DAG of %.300s, and not of %s", car.listed[0], want.CID)
	}
	if err == nil {
		if _, err = u.s.Fetch(ctx, car, want.CID, o); err != nil {
			err = errors.Join(err, u.s.Abandon(want.CID, o.Hold.Channel))
		}
	}
	if fault.Of(err) == fault.Invalid {
		return fault.Corrupt.Errorf("%w", err)
	}
	return err
}
