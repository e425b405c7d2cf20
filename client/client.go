// Package client talks to a Surety node through its HTTP API.
//
//	c, err := client.Open("") // the default home
//	file, err := c.Put(ctx, "scan.nwb", client.PutOptions{})
//	where, err := c.Get(ctx, file.URI, client.GetOptions{})
package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/wire"
)

// The kinds of failure, for errors.Is.
var (
	ErrInvalid     error = fault.Invalid     // bad usage or malformed input
	ErrNotFound    error = fault.NotFound    // no one knows this name
	ErrUnavailable error = fault.Unavailable // the node, the holders or the ledger cannot be reached now
	ErrRefused     error = fault.Refused     // permission, credit, quota or blacklist
	ErrCorrupt     error = fault.Corrupt     // bytes that do not match their name
)

// maxProblem bounds the body of an error response.
const maxProblem = 1 << 20

// Client is safe for concurrent use.
type Client struct {
	base, token string
	http        *http.Client
	channel     string
	observe     func(Event)
}

// New returns a client of the API at a URL such as http://127.0.0.1:4748.
// The token is the text of api.token in the node's home, or of group.token.
func New(api, token string) *Client {
	// No proxy: the token is for the node alone.
	transport := &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64, ReadBufferSize: 64 << 10}
	return &Client{base: strings.TrimRight(api, "/"), token: token, http: &http.Client{Transport: transport}}
}

// Open returns a client of the node that runs on a home. With "" it takes
// SURETY_HOME, or else ~/.surety.
func Open(dir string) (*Client, error) {
	var err error
	if dir == "" {
		if dir, err = home.Default(); err != nil {
			return nil, err
		}
	}
	h, err := home.Open(dir)
	if err != nil {
		return nil, err
	}
	token, err := h.ClientToken()
	if err != nil {
		return nil, err
	}
	api, ok := h.URL()
	if !ok && h.Foreign() {
		return nil, fault.Unavailable.Errorf("no node is running on %s\nask its operator to start it", h.Path())
	} else if !ok {
		return nil, fault.Unavailable.Errorf("no node is running on %s\nstart one with `surety run`", h.Path())
	}
	return New(api, token), nil
}

// On returns a client that acts on one channel, given by its name or the
// start of its ID. A node in a single channel needs none.
func (c *Client) On(channel string) *Client {
	scoped := *c
	scoped.channel = channel
	return &scoped
}

// Observed returns a client that passes the news of long requests to observe.
func (c *Client) Observed(observe func(Event)) *Client {
	observed := *c
	observed.observe = observe
	return &observed
}

// Close closes idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

type request struct {
	method, route string
	query         url.Values
	header        http.Header
	body          io.Reader
}

// withJSON is a request with body as its JSON body.
func withJSON[T any](method, route string, body T) request {
	data, _ := json.Marshal(body) // plain structs and maps of strings
	return request{method, route, nil, http.Header{"Content-Type": {"application/json"}}, bytes.NewReader(data)}
}

// withURIs posts a list of URIs, which may be too long for a query.
func withURIs(route string, uris []string) request {
	return withJSON(http.MethodPost, route, map[string][]string{"uris": append([]string{}, uris...)})
}

// withBytes posts what r reads.
func withBytes(route string, query url.Values, r io.Reader) request {
	return request{http.MethodPost, route, query, http.Header{"Content-Type": {"application/octet-stream"}}, source{r}}
}

// with adds a parameter to the query.
func (r request) with(key, value string) request {
	if r.query == nil {
		r.query = url.Values{}
	}
	r.query.Add(key, value)
	return r
}

// send returns the response if it is a success.
func (c *Client) send(ctx context.Context, r request) (*http.Response, error) {
	if r.query == nil {
		r.query = url.Values{}
	}
	if c.channel != "" {
		r.query.Set("channel", c.channel)
	}
	req, err := http.NewRequestWithContext(ctx, r.method, c.base+"/v1/"+r.route+"?"+r.query.Encode(), r.body)
	if err != nil {
		return nil, fault.Invalid.Errorf("%w", err)
	}
	if r.header != nil {
		req.Header = r.header
	}
	req.Header.Set("Authorization", "Bearer "+c.token)
	req.Header.Set("Accept", wire.Lines+", application/json")
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, c.broken(ctx, err)
	}
	if resp.StatusCode/100 == 2 {
		return resp, nil
	}
	defer resp.Body.Close()
	problem := &wire.Problem{Status: resp.StatusCode}
	if json.NewDecoder(io.LimitReader(resp.Body, maxProblem)).Decode(problem) != nil || problem.Detail == "" {
		problem.Detail = fmt.Sprintf("%s answered %s", c.base, resp.Status)
	}
	return nil, problem
}

// broken explains a request that got no whole answer.
func (c *Client) broken(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if source, ok := errors.AsType[*sourceError](err); ok {
		return source.error
	}
	if inner, ok := errors.AsType[*url.Error](err); ok {
		err = inner.Err
	}
	return fault.Unavailable.Errorf("lost the node at %s: %w\nstart it with `surety run`, then try again", c.base, err)
}

// call makes a request and returns its result, passing on any news before it.
func call[R any](ctx context.Context, c *Client, r request) (result R, err error) {
	resp, err := c.send(ctx, r)
	if err != nil {
		return result, err
	}
	defer resp.Body.Close()
	decoder := json.NewDecoder(resp.Body)
	if resp.Header.Get("Content-Type") != wire.Lines {
		if err := decoder.Decode(&result); err != nil {
			return result, c.broken(ctx, err)
		}
		return result, nil
	}
	for {
		var line wire.Line[Event, R]
		switch err := decoder.Decode(&line); {
		case err != nil:
			return result, c.broken(ctx, err)
		case line.Error != nil:
			return result, line.Error
		case line.Result != nil:
			_, _ = io.Copy(io.Discard, resp.Body) // so that the connection serves again
			return *line.Result, nil
		case line.Event != nil && c.observe != nil:
			c.observe(*line.Event)
		}
	}
}
