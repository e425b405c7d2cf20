package server

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/node"
)

const (
	// storedLabel names a stored file in listings: the client sends no name.
	storedLabel = "file"
	// mtimeTolerance is how far, in seconds, the client's time of a file may be from the node's.
	mtimeTolerance = 0.002
)

// stored has its nulls, for the client reads every key.
type stored struct {
	outcome
	Error    *string   `json:"error"`
	SHA1     cas.SHA1  `json:"sha1"`
	Manifest *cas.SHA1 `json:"manifestSha1"`
}

func (s *Server) store(w http.ResponseWriter, r *http.Request) error {
	body := r.Body
	if declaredEmpty(r) {
		body = http.NoBody
		w.Header().Set("Connection", "close") // or the reply would wait for the body's end
	}
	kept, err := s.Node.Keep(r.Context(), node.Input{Stream: body}, storedLabel)
	if err != nil {
		return err
	}
	reply, err := s.announce(r.Context(), kept)
	if err == nil {
		writeJSON(w, reply)
	}
	return err
}

// announce sends a kept file on to the channel, and names it.
func (s *Server) announce(ctx context.Context, kept node.Kept) (stored, error) {
	reply := stored{outcome: success(), SHA1: kept.SHA1}
	if !kept.Manifest.IsZero() {
		reply.Manifest = &kept.Manifest
	}
	return reply, s.send(ctx, kept.CID)
}

func noBucket(http.ResponseWriter, *http.Request) error {
	return fault.Invalid.Errorf("a Surety channel has no bucket to upload to\nuse store_file, which puts the file on the channel")
}

type fileStat struct {
	Size int64 `json:"size"`
	// Modified is echoed digit for digit: the client follows a link only if it is the very same.
	Modified json.Number `json:"mtime"`
}

type linkRequest struct {
	Path string `json:"localFilePath"`
	fileStat
}

func (in linkRequest) check(info fs.FileInfo) error {
	modified, err := in.Modified.Float64()
	switch {
	case !info.Mode().IsRegular():
		return fault.Invalid.Errorf("%q is not a regular file", in.Path)
	case err != nil || info.Size() != in.Size || math.Abs(float64(info.ModTime().UnixMicro())/1e6-modified) > mtimeTolerance:
		return fault.Invalid.Errorf("%q does not have the size and mtime that were given\nlink it again once it is finished", in.Path)
	}
	return nil
}

func (s *Server) linkFile(ctx context.Context, in linkRequest) (stored, error) {
	if !filepath.IsAbs(in.Path) {
		return stored{}, fault.Invalid.Errorf("the path %q is not absolute", in.Path)
	}
	keep := s.link
	if s.Group != home.NoGroup {
		keep = s.copyForGroup
	}
	kept, err := keep(ctx, in)
	if err != nil {
		return stored{}, err
	}
	return s.announce(ctx, kept)
}

// link indexes a file where it lies, and leaves the client a note of where that is.
func (s *Server) link(ctx context.Context, in linkRequest) (node.Kept, error) {
	check := func() error {
		info, err := os.Stat(in.Path)
		if err != nil {
			return fault.Invalid.Errorf("cannot link it: %w", err)
		}
		return in.check(info)
	}
	if err := check(); err != nil {
		return node.Kept{}, err
	}
	kept, err := s.Node.Keep(ctx, node.Input{Path: in.Path}, filepath.Base(in.Path))
	if err != nil {
		return kept, err
	}
	hash := kept.SHA1.String()
	path := s.Home.Path("sha1", hash[0:2], hash[2:4], hash[4:6], hash)
	if err := check(); err != nil || kept.Path == path {
		return kept, err
	}
	note := struct {
		Path     string    `json:"path"`
		Manifest *cas.SHA1 `json:"manifestSha1"`
		Stat     fileStat  `json:"stat"`
	}{Path: in.Path, Stat: in.fileStat}
	if !kept.Manifest.IsZero() {
		note.Manifest = &kept.Manifest
	}
	text, err := json.Marshal(note)
	if err == nil {
		err = durable.MkdirAll(filepath.Dir(path), 0o700)
	}
	if err != nil {
		return kept, err
	}
	return kept, durable.WriteFile(path+".link", text, 0o444)
}

// copyForGroup stands in for link when any member of the group may be asking.
// It copies, because a link would be followed later with the operator's
// rights, to wherever the path has been made to lead by then.
func (s *Server) copyForGroup(ctx context.Context, in linkRequest) (node.Kept, error) {
	f, info, ok := openAs(s.Group, in.Path)
	if !ok { // why not would tell what the operator has
		return node.Kept{}, fault.Refused.Errorf("%q is not a file that the node's whole group can read\nuse store_file, which sends the bytes", in.Path)
	}
	defer f.Close()
	if err := in.check(info); err != nil {
		return node.Kept{}, err
	}
	content := checkedReader{io.LimitReader(f, in.Size), func() error {
		after, err := f.Stat()
		if err != nil {
			return err
		}
		return in.check(after)
	}}
	return s.Node.Keep(ctx, node.Input{Stream: content}, filepath.Base(in.Path))
}

// checkedReader ends in the error of atEnd, if it has one.
type checkedReader struct {
	io.Reader
	atEnd func() error
}

func (r checkedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if errors.Is(err, io.EOF) {
		if failure := r.atEnd(); failure != nil {
			err = failure
		}
	}
	return n, err
}

// openAs opens a regular file if the modes along its path let all of g read
// it. Each step is checked on what it opened, so swapping in a link gains nothing.
func openAs(g home.Group, path string) (*os.File, fs.FileInfo, bool) {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, nil, false
	}
	dir, err := os.OpenRoot("/")
	if err != nil {
		return nil, nil, false
	}
	defer func() { _ = dir.Close() }()
	for name := range strings.FieldsFuncSeq(filepath.Dir(path), func(r rune) bool { return r == '/' }) {
		named, err := dir.Lstat(name)
		if err != nil || !named.IsDir() {
			return nil, nil, false
		}
		next, err := dir.OpenRoot(name)
		if err != nil {
			return nil, nil, false
		}
		_ = dir.Close()
		dir = next
		if opened, err := dir.Stat("."); err != nil || !os.SameFile(named, opened) || !g.Allowed(opened, 1) {
			return nil, nil, false
		}
	}
	named, err := dir.Lstat(filepath.Base(path))
	if err != nil || !named.Mode().IsRegular() {
		return nil, nil, false
	}
	f, err := dir.OpenFile(filepath.Base(path), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, false
	}
	if opened, err := f.Stat(); err == nil && os.SameFile(named, opened) && g.Allowed(opened, 4) {
		return f, opened, true
	}
	_ = f.Close()
	return nil, nil, false
}
