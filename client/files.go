package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
)

// PutOptions shape a put.
type PutOptions struct {
	Local bool   // keep it on the node's machine, and on no channel
	Name  string // the name in its URI; by default the path's last part
	Bag   string // a bag's name or number; by default the account's first
	CAR   bool   // the input is a CAR file: store the DAG in it
	Root  string // the CID of that DAG; by default the file's one root
	Cap   uint64 // the most that its bandwidth may cost; by default twice what is paid for it in advance
}

func (o PutOptions) query() url.Values {
	return url.Values{
		"local": {strconv.FormatBool(o.Local)}, "name": {o.Name}, "bag": {o.Bag},
		"car": {strconv.FormatBool(o.CAR)}, "root": {o.Root}, "cap": {strconv.FormatUint(o.Cap, 10)},
	}
}

func (o PutOptions) queryFor(paths []string) (url.Values, error) {
	query := o.query()
	for _, path := range paths {
		path, err := absolute(path)
		if err != nil {
			return nil, err
		}
		query.Add("path", path)
	}
	return query, nil
}

// Put stores the file or tree at path, which the node reads. It returns when
// two holders have it on disk, or one, with a notice, if no other answers.
func (c *Client) Put(ctx context.Context, path string, o PutOptions) (File, error) {
	if c.ofGroup() {
		return c.sendPath(ctx, path, o)
	}
	return callWithPath[File](ctx, c, "put", o.query(), "path", path)
}

// PutStream is Put for the bytes of r.
func (c *Client) PutStream(ctx context.Context, r io.Reader, o PutOptions) (File, error) {
	return call[File](ctx, c, withBytes("put", o.query(), r))
}

// PutAll is Put for up to 1,000 paths, which are committed in one step, all or
// none. The results are in the order of paths.
func (c *Client) PutAll(ctx context.Context, paths []string, o PutOptions) ([]File, error) {
	if err := wire.CheckPaths(len(paths)); err != nil {
		return nil, err
	}
	query, err := o.queryFor(paths)
	if err != nil {
		return nil, err
	}
	if c.ofGroup() {
		return c.sendPaths(ctx, query["path"], o)
	}
	return call[[]File](ctx, c, request{method: http.MethodPost, route: "put-all", query: query})
}

// source marks its reader's errors, to tell them from the connection's.
type source struct{ io.Reader }

type sourceError struct{ error }

func (s source) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	if err != nil && err != io.EOF {
		err = &sourceError{err}
	}
	return n, err
}

// Share serves the file or tree at path from where it lies, and posts the
// bond that this takes.
func (c *Client) Share(ctx context.Context, path string) (File, error) {
	return callWithPath[File](ctx, c, "share", url.Values{}, "path", path)
}

// GetOptions shape a get.
type GetOptions struct {
	Output    string // where the node writes a copy; by default it writes none
	Overwrite bool   // replace what is at Output
	// CAR, if 1 or 2, makes the copy a CAR file of that version. Without Output,
	// the DAG is then only fetched, and has no path.
	CAR int
}

// Get fetches a file or tree into the node's store, and returns its path
// there, or at Output.
func (c *Client) Get(ctx context.Context, uri string, o GetOptions) (Location, error) {
	query := url.Values{"uri": {uri}, "overwrite": {strconv.FormatBool(o.Overwrite)}, "car": {strconv.Itoa(o.CAR)}}
	if o.Output == "" {
		return call[Location](ctx, c, request{method: http.MethodPost, route: "get", query: query})
	}
	if c.ofGroup() && o.CAR != 0 {
		return c.copyOutCAR(ctx, uri, o)
	} else if c.ofGroup() {
		return c.copyOut(ctx, uri, o)
	}
	if _, err := callWithPath[Location](ctx, c, "get", query, "output", o.Output); err != nil {
		return Location{}, err
	}
	return Location{Path: query.Get("output")}, nil // JSON loses a name that is not UTF-8
}

// copyOutCAR is copyOut for a CAR file.
func (c *Client) copyOutCAR(ctx context.Context, uri string, o GetOptions) (_ Location, err error) {
	dest, err := absolute(o.Output)
	if err != nil {
		return Location{}, err
	}
	if old, absent := os.Lstat(dest); absent == nil && (!o.Overwrite || old.Mode().Type()&^os.ModeSymlink != 0) {
		return Location{}, fault.Invalid.Errorf("%q exists, and is left as it is\ngive a path that does not exist yet, or --force to replace a file", dest)
	}
	work, err := os.MkdirTemp(filepath.Dir(dest), ".surety-export-")
	if err != nil {
		return Location{}, fault.Invalid.Errorf("cannot write in %q: %w", filepath.Dir(dest), errors.Unwrap(err))
	}
	defer func() { err = errors.Join(err, os.RemoveAll(work)) }()
	built := filepath.Join(work, "new")
	if err := writeNew(built, func(w io.Writer) error { return c.CatCAR(ctx, uri, o.CAR, w) }); err != nil {
		return Location{}, err
	}
	return Location{Path: dest}, os.Rename(built, dest)
}

// callWithPath posts a request with a path, made absolute for the node.
func callWithPath[R any](ctx context.Context, c *Client, route string, query url.Values, key, path string) (result R, err error) {
	if path, err = absolute(path); err != nil {
		return result, err
	}
	query.Set(key, path)
	return call[R](ctx, c, request{method: http.MethodPost, route: route, query: query})
}

// Cat writes the bytes of a file from start up to end, which is exclusive, or
// to the file's end if it is negative. Every byte written has been checked.
func (c *Client) Cat(ctx context.Context, uri string, start, end int64, w io.Writer) error {
	query := url.Values{"uri": {uri}, "start": {strconv.FormatInt(start, 10)}, "end": {strconv.FormatInt(end, 10)}}
	return c.content(ctx, query, w)
}

// CatCAR fetches a DAG into the node's store, and writes it as a CAR file of version 1 or 2.
func (c *Client) CatCAR(ctx context.Context, uri string, version int, w io.Writer) error {
	if version != 1 && version != 2 {
		return fault.Invalid.Errorf("a CAR file's version is 1 or 2, not %d", version)
	}
	// This reports the progress of the fetch.
	if _, err := c.Get(ctx, uri, GetOptions{CAR: version}); err != nil {
		return err
	}
	return c.content(ctx, url.Values{"uri": {uri}, "car": {strconv.Itoa(version)}}, w)
}

func (c *Client) content(ctx context.Context, query url.Values, w io.Writer) error {
	resp, err := c.send(ctx, request{http.MethodGet, "content", query, http.Header{"Te": {"trailers"}}, nil})
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	news := Event{Phase: "reading", Total: -1}
	if !query.Has("car") { // whose length is not known ahead
		news.Total, _ = strconv.ParseInt(resp.Header.Get(wire.LengthHeader), 10, 64)
	}
	buf := make([]byte, 256<<10)
	for err == nil {
		var n int
		n, err = resp.Body.Read(buf)
		if _, err := w.Write(buf[:n]); err != nil {
			return err
		}
		if news.Done += int64(n); c.observe != nil {
			c.observe(news)
		}
	}
	if !errors.Is(err, io.EOF) {
		return c.broken(ctx, err)
	}
	if trailer := resp.Trailer.Get(wire.ErrorTrailer); trailer != "" {
		var problem wire.Problem
		if json.Unmarshal([]byte(trailer), &problem) == nil {
			return &problem
		}
	}
	if news.Total >= 0 && news.Done != news.Total {
		return fmt.Errorf("the node sent %d of %d bytes", news.Done, news.Total)
	}
	return nil
}

// Stat describes a file or tree without fetching it.
func (c *Client) Stat(ctx context.Context, uri string) (File, error) {
	return call[File](ctx, c, request{method: http.MethodGet, route: "stat", query: url.Values{"uri": {uri}}})
}

// List returns what the node stores and what lies in the bags that its account
// can write to, or with a URI, the entries of that directory.
func (c *Client) List(ctx context.Context, uri string) ([]File, error) {
	return call[[]File](ctx, c, request{method: http.MethodGet, route: "files"}.with("uri", uri))
}

// ListBag returns the objects in a bag.
func (c *Client) ListBag(ctx context.Context, bag string) ([]File, error) {
	return call[[]File](ctx, c, request{method: http.MethodGet, route: "bag-files"}.with("bag", bag))
}

// RemoveOptions shape a removal.
type RemoveOptions struct {
	Bag   string // take it out of this bag only; needed if it lies in several
	Local bool   // drop only this node's copy, and leave the channel's
	// Force drops this node's copy even if no holder has accepted one, and also
	// what the node kept as a provider and no longer owes.
	Force bool
	// IgnoreMissing has RemoveAll pass over what is not there.
	IgnoreMissing bool
}

func (o RemoveOptions) on(r request) request {
	return r.with("bag", o.Bag).with("local", strconv.FormatBool(o.Local)).with("force", strconv.FormatBool(o.Force))
}

// Remove takes a file or tree out of the bag that this account can write to,
// so that its holders drop it, and drops this node's own copy.
func (c *Client) Remove(ctx context.Context, uri string, o RemoveOptions) (Removal, error) {
	return call[Removal](ctx, c, o.on(request{method: http.MethodDelete, route: "files"}).with("uri", uri))
}

// RemoveAll is Remove for many, in one transaction for each bag. It checks
// them all before it removes any, and gives one result for each object.
func (c *Client) RemoveAll(ctx context.Context, uris []string, o RemoveOptions) ([]Removal, error) {
	return call[[]Removal](ctx, c, o.on(withURIs("remove-all", uris)).with("ignore_missing", strconv.FormatBool(o.IgnoreMissing)))
}

// Verify rehashes what the node stores, or with a URI, the file or tree that
// holds it. Damage is in the result, and is not an error.
func (c *Client) Verify(ctx context.Context, uri string) (Verification, error) {
	return call[Verification](ctx, c, request{method: http.MethodPost, route: "verify", query: url.Values{"uri": {uri}}})
}

// Collect frees the space of unfinished downloads and of trees laid out by Get.
func (c *Client) Collect(ctx context.Context) (Collection, error) {
	return call[Collection](ctx, c, request{method: http.MethodPost, route: "gc"})
}
