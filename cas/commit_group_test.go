package cas

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"testing"
)

func TestSmallFilesCommitTogether(t *testing.T) {
	home := t.TempDir()
	s, err := Open(home, Options{})
	if err != nil {
		t.Fatal(err)
	}
	var puts sync.WaitGroup
	objects, errs := make([]Object, 60), make([]error, 60)
	for i := range objects {
		puts.Go(func() { // each file comes three times, for three channels
			hold := Hold{Channel: fmt.Sprint(i % 3), Reason: Own}
			objects[i], errs[i] = s.PutStream(t.Context(), bytes.NewReader(fmt.Append(nil, i/3)), PutOptions{Hold: hold})
		})
	}
	puts.Wait()
	if err := errors.Join(errors.Join(errs...), s.Close()); err != nil {
		t.Fatal(err)
	}
	if s, err = Open(home, Options{}); err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	for _, o := range objects {
		held, err := s.Stat(o.CID)
		record, recordErr := s.readRecord(recordName(o.CID))
		if err := errors.Join(err, recordErr, s.Check(t.Context(), o.CID, nil)); err != nil || len(held.Holds) != 3 || len(record.Root.Holds) != 3 {
			t.Fatalf("%s has the holds %v: %v", o.CID, held.Holds, err)
		}
	}
}
