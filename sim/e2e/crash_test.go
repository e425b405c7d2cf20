package e2e

import (
	"context"
	"crypto/sha1"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/proc"
)

// finalNamesHold checks every file under sha1/ against its name.
func finalNamesHold(t *testing.T, n *proc.Node) {
	t.Helper()
	ok(t, filepath.WalkDir(filepath.Join(n.Home, "sha1"), func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		content, err := os.ReadFile(path)
		if err == nil && fmt.Sprintf("%x", sha1.Sum(content)) != d.Name() {
			t.Errorf("%s is half-written", path)
		}
		return err
	}))
}

func TestKillLosesNothingAcknowledged(t *testing.T) {
	providers, members := newChannel(t, 4, 2)
	uploader, reader, dir := members[0], members[1], t.TempDir()
	var (
		acknowledged sync.Map // URI to path
		count        atomic.Int64
		putting      sync.WaitGroup
	)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	for worker := range int64(2) {
		putting.Go(func() {
			for i := worker; ctx.Err() == nil; i += 2 {
				path := filepath.Join(dir, fmt.Sprint(i))
				if err := data.Write(path, 1, 1+i%4*mib); err != nil {
					t.Error(err)
					return
				}
				if f, err := proc.JSON[client.File](ctx, uploader, "put", path); err == nil {
					acknowledged.Store(f.URI, path)
					count.Add(1)
				}
			}
		})
	}
	all := append([]*proc.Node{uploader}, providers...)
	more := func() {
		before := count.Load()
		eventually(t, "puts go on", func() bool { return count.Load() >= before+2 })
	}
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(len(all)) {
		more()
		all[i].Kill()
		ok(t, all[i].Start(t.Context()))
	}
	more()
	// And then all at once, as in a power cut.
	for _, n := range all {
		n.Kill()
	}
	stop()
	putting.Wait()
	for _, n := range all {
		finalNamesHold(t, n)
	}
	for _, n := range providers {
		ok(t, n.Start(t.Context()))
	}
	for uri, path := range acknowledged.Range {
		awaitHolders(t, reader, uri.(string), 3)
		getsBack(t, reader, uri.(string), path.(string))
	}
	for _, n := range all {
		must(t, n, "verify")
	}
}

func TestGetResumesAfterEitherSideIsKilled(t *testing.T) {
	providers, members := newChannel(t, 1, 1)
	holder, reader := providers[0], members[0]
	path := newFile(t, 1, 256*mib)
	uri := result[client.File](t, holder, "put", path).URI
	partial := func() int64 { return bytesUnder(filepath.Join(reader.Home, "tmp")) }

	get := reader.Command(t.Context(), "get", uri)
	ok(t, get.Start())
	eventually(t, "the get is under way", func() bool { return partial() > 8*mib || bytesUnder(filepath.Join(reader.Home, "sha1")) > 0 })
	reader.Kill()
	_ = get.Wait()
	finalNamesHold(t, reader)
	kept := partial()
	ok(t, reader.Start(t.Context()))
	if partial() != kept {
		t.Fatalf("a restart left %d of the %d bytes that had arrived", partial(), kept)
	}

	get = reader.Command(t.Context(), "get", uri)
	ok(t, get.Start())
	eventually(t, "the get goes on", func() bool { return partial() > kept || bytesUnder(filepath.Join(reader.Home, "sha1")) > 0 })
	holder.Kill()
	ok(t, holder.Start(t.Context()))
	ok(t, get.Wait())
	getsBack(t, reader, uri, path)
}
