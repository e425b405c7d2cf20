package server

import (
	"context"
	"crypto/sha1"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/node"
)

const (
	// progressEvery is the least time between progress frames: the client prints each.
	progressEvery = time.Second
	// pageSize is that of the pages that a channel knows by their own hashes.
	pageSize = 20_000_000
)

// fileKey is a sha1:// URI as JSON.
type fileKey struct {
	SHA1     cas.SHA1 `json:"sha1"`
	Manifest cas.SHA1 `json:"manifestSha1"`
	ChunkOf  *struct {
		File struct {
			SHA1 cas.SHA1 `json:"sha1"`
		} `json:"fileKey"`
		Start int64 `json:"startByte"`
		End   int64 `json:"endByte"`
	} `json:"chunkOf"`
}

type loadRequest struct {
	Key     fileKey `json:"fileKey"`
	Channel string  `json:"channelName"`
	Start   int64   `json:"startByte"`
	End     *int64  `json:"endByte"`
}

func readLoad(w http.ResponseWriter, r *http.Request) (loadRequest, error) {
	in, err := readJSON[loadRequest](w, r)
	switch chunk := in.Key.ChunkOf; {
	case err != nil:
	case in.Key.SHA1.IsZero():
		err = fault.Invalid.Errorf("the request needs a fileKey with a sha1")
	case chunk != nil && (chunk.Start < 0 || chunk.End < chunk.Start):
		err = fault.Invalid.Errorf("the chunk from %d to %d runs backwards", chunk.Start, chunk.End)
	}
	return in, err
}

type frame struct {
	Type   string `json:"type"`
	Loaded *int64 `json:"bytesLoaded,omitempty"`
	Total  *int64 `json:"bytesTotal,omitempty"`
	Path   string `json:"localFilePath,omitempty"`
	Error  string `json:"error,omitempty"`
}

// frames writes JSON values, each after its length and a "#".
type frames struct {
	w     http.ResponseWriter
	mu    sync.Mutex
	last  time.Time
	ended bool
}

func (f *frames) write(v frame) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ended || v.Loaded != nil && time.Since(f.last) < progressEvery {
		return
	}
	f.last, f.ended = time.Now(), v.Loaded == nil
	text, _ := json.Marshal(v) // strings and numbers
	// If the client has gone, the request's context ends the work.
	_, _ = fmt.Fprintf(f.w, "%d#%s", len(text), text)
	_ = http.NewResponseController(f.w).Flush()
}

func (s *Server) loadFile(w http.ResponseWriter, r *http.Request) error {
	in, err := readLoad(w, r)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	out := &frames{w: w, last: time.Now()}
	path, err := s.load(r.Context(), in, func(e client.Event) {
		if e.Notice == "" {
			out.write(frame{Type: "progress", Loaded: &e.Done, Total: new(max(e.Total, e.Done))})
		}
	})
	if err != nil {
		s.Log.Warn("kachery's client could not load a file", "sha1", in.Key.SHA1, "err", err)
		out.write(frame{Type: "error", Error: err.Error()})
	} else {
		out.write(frame{Type: "finished", Path: path})
	}
	return nil
}

// load returns where the file lies, after fetching it if need be.
func (s *Server) load(ctx context.Context, in loadRequest, observe node.Observer) (string, error) {
	chunk := in.Key.ChunkOf
	if chunk != nil && chunk.Start%pageSize != 0 {
		return s.cutChunk(ctx, in)
	}
	name := cas.Name{SHA1: in.Key.SHA1, Manifest: in.Key.Manifest, Label: storedLabel}
	location, err := s.Node.Get(ctx, in.Channel, name.String(), client.GetOptions{}, observe)
	if chunk != nil && errors.Is(err, fault.NotFound) {
		return s.cutChunk(ctx, in)
	}
	return location.Path, err
}

// cutChunk stores a range of a file as a file, if it has the hash that the
// key gives it. Older manifests have pages that no node knows by name.
func (s *Server) cutChunk(ctx context.Context, in loadRequest) (string, error) {
	chunk, hash := in.Key.ChunkOf, sha1.New()
	ctx, stop := context.WithCancel(ctx)
	var reading sync.WaitGroup
	r, w := io.Pipe()
	defer func() { stop(); _ = r.Close(); reading.Wait() }()
	reading.Go(func() {
		w.CloseWithError(s.Node.Cat(ctx, in.Channel, chunk.File.SHA1.String(), chunk.Start, chunk.End, func(int64) io.Writer { return w }))
	})
	kept, err := s.Node.Keep(ctx, node.Input{Stream: checkedReader{io.TeeReader(r, hash), func() error {
		if cas.SHA1(hash.Sum(nil)) != in.Key.SHA1 {
			return fault.Invalid.Errorf("bytes %d to %d of %s do not have the SHA-1 %s", chunk.Start, chunk.End, chunk.File.SHA1, in.Key.SHA1)
		}
		return nil
	}}}, "chunk")
	return kept.Path, err
}

// downloadFileData answers with a range of a file. One that breaks off is shorter than its Content-Length.
func (s *Server) downloadFileData(w http.ResponseWriter, r *http.Request) error {
	in, err := readLoad(w, r)
	if err != nil {
		return err
	}
	if in.Key.ChunkOf != nil {
		if _, err := s.load(r.Context(), in, func(client.Event) {}); err != nil {
			return err
		}
	}
	end, begun := int64(-1), false
	if in.End != nil {
		end = *in.End
	}
	err = s.Node.Cat(r.Context(), in.Channel, in.Key.SHA1.String(), in.Start, end, func(length int64) io.Writer {
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Content-Length", strconv.FormatInt(length, 10))
		begun = true
		return w
	})
	if err != nil && begun {
		panic(http.ErrAbortHandler)
	}
	return err
}
