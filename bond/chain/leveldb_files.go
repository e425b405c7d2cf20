package chain

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/syndtr/goleveldb/leveldb/storage"

	"github.com/surety-store/surety/internal/room"
)

// patientFiles are LevelDB's files, whose writes wait for room. After a failed
// write of its journal, LevelDB would take no other until it was opened again.
type patientFiles struct {
	storage.Storage
	reserve *room.Reserve
	demands atomic.Int32 // callers that wait on the database
	life    context.Context
	giveUp  context.CancelFunc // ends all waiting, so that the database can close
}

func openPatientFiles(dir string, readOnly bool) (*patientFiles, error) {
	s := &patientFiles{reserve: room.For(dir)}
	err := s.reserve.Try(room.Urgent, func() (err error) {
		s.Storage, err = storage.OpenFile(dir, readOnly)
		return err
	})
	if err != nil {
		return nil, err
	}
	s.life, s.giveUp = context.WithCancel(context.Background())
	return s, nil
}

// demand makes all writes urgent until done, since a caller may wait on a merge.
func (s *patientFiles) demand() (done func()) {
	s.demands.Add(1)
	return func() { s.demands.Add(-1) }
}

// do repeats write until it has had room.
func (s *patientFiles) do(write func() error) error {
	for s.demands.Load() == 0 {
		err := s.reserve.Try(room.Background, write)
		if !room.IsFull(err) {
			return err
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-s.life.Done():
			return err
		}
	}
	return s.reserve.Do(s.life, room.Urgent, write)
}

func (s *patientFiles) Create(fd storage.FileDesc) (storage.Writer, error) {
	w := patientWriter{files: s, journal: fd.Type == storage.TypeJournal}
	err := s.do(func() (err error) {
		w.Writer, err = s.Storage.Create(fd)
		return err
	})
	if err != nil {
		return nil, err
	}
	return w, nil
}

func (s *patientFiles) SetMeta(fd storage.FileDesc) error {
	return s.do(func() error { return s.Storage.SetMeta(fd) })
}

type patientWriter struct {
	storage.Writer
	files   *patientFiles
	journal bool
}

// Close syncs a journal, which LevelDB does not. A power cut could
// otherwise take its last writes, and leave later ones that rest on them.
func (w patientWriter) Close() error {
	var err error
	if w.journal {
		err = w.Sync()
	}
	return errors.Join(err, w.Writer.Close())
}

func (w patientWriter) Write(p []byte) (done int, _ error) {
	err := w.files.do(func() error {
		n, err := w.Writer.Write(p[done:])
		done += n
		return err
	})
	return done, err
}
