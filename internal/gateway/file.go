package gateway

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"mime"
	"net/http"
	"path"
	"strconv"
	"strings"

	"github.com/gabriel-vasile/mimetype"

	"github.com/surety-store/surety/cas"
)

const (
	anyType = "application/octet-stream"
	// sniffSize is what a type is told from.
	sniffSize = 3072
	// The latest hotFiles of up to maxHotFile bytes stay in memory, for each channel.
	hotFiles, maxHotFile = 2048, 8 << 10
)

// file is bytes to serve: a whole file, or a page of one.
type file struct {
	*content
	target       *target
	offset, size int64
	tag          string // for the ETag
	name         string // tells the type, if it has an extension
	download     string // the name to save it under, if that is not the URL's
}

func (f file) write(ctx context.Context, w io.Writer, r byteRange) error {
	start, end := f.offset+r.start, f.offset+r.end
	if f.target.Size > maxHotFile {
		return cas.Read(ctx, f.content, f.target.id, start, end, w)
	}
	whole, ok := f.hot.Get(f.target.id)
	if !ok {
		read := bytes.NewBuffer(make([]byte, 0, f.target.Size))
		if err := cas.Read(ctx, f.content, f.target.id, 0, -1, read); err != nil {
			return err
		}
		whole = read.Bytes()
		f.hot.Add(f.target.id, whole)
	}
	_, err := w.Write(whole[start:end])
	return err
}

// kind returns the content type. It reads the start of the file only if allowed.
func (f file) kind(ctx context.Context, name string, mayRead bool) (string, error) {
	kind := mime.TypeByExtension(path.Ext(name))
	if sniffed := f.target.sniffed.Load(); kind == "" && sniffed != nil && f.offset == 0 {
		kind = *sniffed
	} else if kind == "" && mayRead && f.offset == 0 {
		var start bytes.Buffer
		if err := cas.Read(ctx, f.content, f.target.id, 0, sniffSize, &start); err != nil {
			return "", err
		}
		kind = mimetype.Detect(start.Bytes()).String()
		f.target.sniffed.Store(new(kind))
	}
	if strings.HasPrefix(kind, "text/html;") {
		return "text/html", nil // the page says what its characters are
	}
	return cmp.Or(kind, anyType), nil
}

// disposition returns a Content-Disposition in which any name stays one value.
func disposition(how, name string) string {
	if name == "" {
		return how
	}
	plain := strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' || strings.ContainsRune(`"\/%`, r) {
			return '_'
		}
		return r
	}, name)
	return fmt.Sprintf(`%s; filename="%s"; filename*=UTF-8''%s`, how, plain, appendEncoded(nil, strings.ToValidUTF8(name, "_")))
}

// serveFile answers a GET or HEAD, with its conditions and ranges.
func (x *exchange) serveFile(f file) error {
	ctx, header, tag := x.r.Context(), x.r.Header, `"`+f.tag+`"`
	x.set("Etag", tag)
	if tags := header["If-Match"]; tags != nil && !lists(tags, tag, false) {
		return refusal{http.StatusPreconditionFailed, "its ETag is " + tag}
	} else if lists(header["If-None-Match"], tag, true) {
		x.status = http.StatusNotModified
		x.w.Header().Del("Content-Security-Policy") // the browser keeps the one that suits the type
		return nil
	}
	var ranges []byteRange
	if since := header.Get("If-Range"); since == "" || since == tag {
		var err error
		if ranges, err = parseRanges(header.Get("Range"), f.size); err != nil {
			x.set("Content-Range", fmt.Sprint("bytes */", f.size))
			return err
		}
	}

	asked := x.query.Get("filename")
	// A range costs only its own blocks.
	kind, err := f.kind(ctx, cmp.Or(asked, f.name), f.local != nil || ranges == nil || ranges[0].start < sniffSize)
	if err != nil {
		return err
	}
	if kind == "application/pdf" {
		x.w.Header().Del("Content-Security-Policy") // browsers show none in a sandbox, and give it no access to the origin
	}
	if x.query.Get("download") == "true" {
		x.set("Content-Disposition", disposition("attachment", cmp.Or(asked, f.name)))
	} else if name := cmp.Or(asked, f.download); name != "" {
		x.set("Content-Disposition", disposition("inline", name))
	}
	x.set("Accept-Ranges", "bytes")

	parts, last := []part{{byteRange: byteRange{0, f.size}}}, ""
	switch {
	case len(ranges) == 1:
		x.status, parts[0].byteRange = http.StatusPartialContent, ranges[0]
		x.set("Content-Range", ranges[0].of(f.size))
	case len(ranges) > 1:
		boundary := rand.Text()
		parts, last = multipart(ranges, f.size, kind, boundary)
		x.status, kind = http.StatusPartialContent, "multipart/byteranges; boundary="+boundary
	}
	length := int64(len(last))
	for _, p := range parts {
		length += int64(len(p.header)) + p.end - p.start
	}
	x.set("Content-Type", kind)
	x.set("Content-Length", strconv.FormatInt(length, 10))
	if x.r.Method == http.MethodHead {
		return nil
	}
	if length <= maxGathered {
		defer x.gather()()
	}
	for _, p := range parts {
		x.held = append(x.held, p.header...)
		if err := f.write(ctx, x, p.byteRange); err != nil {
			return err
		}
	}
	x.held = append(x.held, last...)
	return nil
}
