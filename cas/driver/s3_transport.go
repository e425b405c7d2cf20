package driver

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/minio/minio-go/v7"
)

func (s *s3) newTransport(secure bool) (*http.Transport, error) {
	t, err := minio.DefaultTransport(secure)
	if err != nil {
		return nil, err
	}
	dial := t.DialContext
	t.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return livelyConn{conn, s.limits.stall}, nil
	}
	return t, nil
}

// livelyConn fails once nothing has passed either way for a while.
type livelyConn struct {
	net.Conn
	patience time.Duration
}

func (c livelyConn) Read(p []byte) (int, error) {
	if err := c.SetDeadline(time.Now().Add(c.patience)); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}

func (c livelyConn) Write(p []byte) (int, error) {
	if err := c.SetDeadline(time.Now().Add(c.patience)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// onlyS3 fails the answers of a proxy or a web server that the library would
// take for S3's: any 404 for an absent key, any page for an empty listing, and
// any 200 for a value stored or deleted.
type onlyS3 struct{ next http.RoundTripper }

func (t onlyS3) RoundTrip(req *http.Request) (*http.Response, error) {
	res, err := t.next.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	genuine := true
	switch {
	case res.StatusCode == http.StatusNotFound:
		genuine = opensWith(res, "<Error")
	case res.StatusCode/100 != 2:
	case req.URL.Query().Has("list-type"):
		genuine = opensWith(res, "<ListBucketResult")
	case req.Method == http.MethodPut:
		genuine = res.Header.Get("ETag") != ""
	case req.Method == http.MethodDelete:
		genuine = res.StatusCode == http.StatusNoContent || res.ContentLength == 0
	}
	if !genuine {
		return nil, errors.Join(errors.New("the answer is not that of an S3 server"), res.Body.Close())
	}
	return res, nil
}

// opensWith reports whether tag is near the start of the body, which stays unread.
func opensWith(res *http.Response, tag string) bool {
	body := bufio.NewReader(res.Body)
	start, _ := body.Peek(512) // a body that broke off fails its reader too
	res.Body = struct {
		io.Reader
		io.Closer
	}{body, res.Body}
	return bytes.Contains(start, []byte(tag))
}
