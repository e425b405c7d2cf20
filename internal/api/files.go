package api

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/internal/wire"
)

// Paths and names travel in the query, which unlike JSON carries any bytes.

// OnURI is the parameters of a request about one file. huma needs it exported.
type OnURI struct {
	OnChannel
	URI string `query:"uri"`
}

// HowToPut is the parameters that all ways to put share. huma needs it exported.
type HowToPut struct {
	OnChannel
	Name  string `query:"name"`
	Local bool   `query:"local"`
	Bag   string `query:"bag" doc:"A name or a number; by default the account's first"`
	CAR   bool   `query:"car" doc:"The input is a CAR file: store the DAG in it"`
	Root  string `query:"root" doc:"The CID of that DAG; by default the file's one root"`
	Cap   uint64 `query:"cap" doc:"The most that its bandwidth may cost; by default twice what is paid for it in advance"`
}

func (h HowToPut) options() client.PutOptions {
	return client.PutOptions{Local: h.Local, Name: h.Name, Bag: h.Bag, CAR: h.CAR, Root: h.Root, Cap: h.Cap}
}

type putting struct {
	HowToPut
	Path string `query:"path" doc:"Absolute, on the node's machine; without it, the body is stored"`
}

type puttingAll struct {
	HowToPut
	Paths []string `query:"path,explode" doc:"Absolute, on the node's machine; without any, the body is a tar archive with a folder around each object"`
}

// input is the file or tree at path, or else the request's body.
func (w work) input(path string) node.Input {
	if path == "" {
		return node.Input{Stream: w.body}
	}
	return node.Input{Path: path}
}

type sharing struct {
	OnChannel
	Path string `query:"path" doc:"Absolute, on the node's machine"`
}

type getting struct {
	OnURI
	Output    string `query:"output" doc:"Absolute, on the node's machine"`
	Overwrite bool   `query:"overwrite"`
	CAR       int    `query:"car" doc:"1 or 2: the output is a CAR file of that version; without one, the DAG is only fetched"`
}

type reading struct {
	OnURI
	Start int64 `query:"start"`
	End   int64 `query:"end" default:"-1" doc:"Exclusive; negative for the file's end"`
	CAR   int   `query:"car" doc:"1 or 2: in place of a range, the whole DAG as a CAR file of that version"`
}

// HowToRemove is the parameters that both ways to remove share. huma needs it exported.
type HowToRemove struct {
	Bag   string `query:"bag"`
	Local bool   `query:"local"`
	Force bool   `query:"force"`
}

func (h HowToRemove) options() client.RemoveOptions {
	return client.RemoveOptions{Bag: h.Bag, Local: h.Local, Force: h.Force}
}

type removing struct {
	OnURI
	HowToRemove
}

type uriList struct {
	URIs []string `json:"uris"`
}

type removingAll struct {
	OnChannel
	HowToRemove
	IgnoreMissing bool `query:"ignore_missing"`
	Body          uriList
}

func (s *Server) routeFiles(api *routes) {
	n := s.node
	long(api, "POST put", "Store a file or tree", func(w work, in *putting) (client.File, error) {
		return n.Put(w.ctx, in.Channel, w.input(in.Path), in.options(), w.observe)
	})
	long(api, "POST put-all", "Store several files or trees, all or none", func(w work, in *puttingAll) ([]client.File, error) {
		if len(in.Paths) == 0 {
			return n.PutArchived(w.ctx, in.Channel, w.body, in.options(), w.observe)
		}
		return n.PutAll(w.ctx, in.Channel, in.Paths, in.options(), w.observe)
	})
	long(api, "POST share", "Serve a file or tree from where it lies", func(w work, in *sharing) (client.File, error) {
		return n.Share(w.ctx, in.Channel, in.Path, w.observe)
	})
	long(api, "POST get", "Fetch a file or tree", func(w work, in *getting) (client.Location, error) {
		return n.Get(w.ctx, in.Channel, in.URI, client.GetOptions{Output: in.Output, Overwrite: in.Overwrite, CAR: in.CAR}, w.observe)
	})
	raw(api, "GET content", "Read a file's bytes", s.content)
	quick(api, "GET stat", "Describe a file or tree", func(ctx context.Context, in *OnURI) (client.File, error) {
		return n.Stat(ctx, in.Channel, in.URI)
	})
	quick(api, "GET files", "List the store, or a directory", func(ctx context.Context, in *OnURI) ([]client.File, error) {
		return n.List(ctx, in.Channel, in.URI)
	})
	long(api, "DELETE files", "Remove a file or tree", func(w work, in *removing) (client.Removal, error) {
		return n.Remove(w.ctx, in.Channel, in.URI, in.options(), w.observe)
	})
	long(api, "POST remove-all", "Remove many files or trees", func(w work, in *removingAll) ([]client.Removal, error) {
		o := in.options()
		o.IgnoreMissing = in.IgnoreMissing
		return n.RemoveAll(w.ctx, in.Channel, in.Body.URIs, o, w.observe)
	}, listing)
	long(api, "POST verify", "Rehash stored files", func(w work, in *OnURI) (client.Verification, error) {
		return n.Verify(w.ctx, in.URI, w.observe)
	})
	quick(api, "POST gc", "Free the space of unfinished downloads", func(ctx context.Context, _ *OnChannel) (client.Collection, error) {
		return n.Collect(ctx)
	})
}

// content never lets a response that broke off look whole.
func (s *Server) content(w http.ResponseWriter, r *http.Request, in *reading) {
	body := &contentWriter{w: w}
	var err error
	if in.CAR != 0 {
		w.Header().Set("Content-Type", "application/vnd.ipld.car")
		err = s.node.CatCAR(r.Context(), in.Channel, in.URI, cas.CARVersion(in.CAR), body)
	} else {
		err = s.node.Cat(r.Context(), in.Channel, in.URI, in.Start, in.End, func(length int64) io.Writer {
			w.Header().Set("Content-Type", "application/octet-stream")
			w.Header().Set(wire.LengthHeader, strconv.FormatInt(length, 10))
			return body
		})
	}
	switch {
	case err == nil:
	case !body.begun:
		w.Header().Del(wire.LengthHeader)
		writeProblem(w, problem(r.Context(), err))
	case strings.Contains(r.Header.Get("TE"), "trailers"):
		_ = http.NewResponseController(w).Flush()             // a trailer needs a chunked body
		encoded, _ := json.Marshal(problem(r.Context(), err)) // strings and a number
		w.Header().Set(http.TrailerPrefix+wire.ErrorTrailer, string(encoded))
	default:
		panic(http.ErrAbortHandler)
	}
}

type contentWriter struct {
	w     io.Writer
	begun bool
}

func (c *contentWriter) Write(p []byte) (int, error) {
	c.begun = true
	return c.w.Write(p)
}
