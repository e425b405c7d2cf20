package client

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"

	"github.com/surety-store/surety/internal/wire"
)

// PhaseActing is the phase of an Event that says that an action is being handed
// to its server. If the request breaks off after it, the outcome is unknown.
const PhaseActing = "acting"

// TaskFunction is a function that a server offers.
type TaskFunction struct {
	ID      string `json:"id"`
	Type    string `json:"type" doc:"pure-calculation, query or action"`
	Backend string `json:"backend,omitempty" doc:"If set, only requests that name it are served"`
}

// TaskRequest asks for a function's result.
type TaskRequest struct {
	Function string          `json:"function"`
	Args     json.RawMessage `json:"args,omitempty" doc:"An object; {} by default"`
	Type     string          `json:"type,omitempty" doc:"If set, only a function of this type is run"`
	Backend  string          `json:"backend,omitempty"`
}

// TaskResult is a function's answer.
type TaskResult struct {
	Result      json.RawMessage `json:"result"`
	Fingerprint string          `json:"fingerprint" doc:"kachery's task hash"`
	Server      string          `json:"server" doc:"The node whose account signed the result"`
	Cached      bool            `json:"cached" doc:"It came from the channel's cache"`
}

// TaskEvent is news for a server. An offer's first has only Ready set.
type TaskEvent struct {
	Ready       bool   `json:"ready,omitempty"`
	Job         string `json:"job,omitempty"`
	Args        string `json:"args,omitempty" doc:"The asker's JSON, byte for byte"`
	Fingerprint string `json:"fingerprint,omitempty"`
	Ended       bool   `json:"ended,omitempty" doc:"Nobody waits for the job any more"`
}

// TaskServer says how to serve a function.
type TaskServer struct {
	Function TaskFunction
	// Jobs is how many may run at once; by default one.
	Jobs int
	// Ready, if set, is called once the function can be found.
	Ready func()
	// Handle returns the JSON result for args. Its context ends when nobody waits for that.
	Handle func(ctx context.Context, args json.RawMessage) (json.RawMessage, error)
}

// RunTask returns a function's result. If nobody serves it, the error is ErrNotFound.
func (c *Client) RunTask(ctx context.Context, r TaskRequest) (TaskResult, error) {
	query := url.Values{"function": {r.Function}, "type": {r.Type}, "backend": {r.Backend}}
	return call[TaskResult](ctx, c, request{method: http.MethodPost, route: "task", query: query, body: bytes.NewReader(r.Args)})
}

// ServeTask serves a function until ctx ends or the node ends the offer, and
// returns the reason once every call of Handle has.
func (c *Client) ServeTask(ctx context.Context, s TaskServer) error {
	var handlers sync.WaitGroup
	defer handlers.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	f := s.Function
	query := url.Values{"function": {f.ID}, "type": {f.Type}, "backend": {f.Backend}, "jobs": {strconv.Itoa(max(s.Jobs, 1))}}
	resp, err := c.send(ctx, request{method: http.MethodPost, route: "task-offer", query: query})
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	running := map[string]context.CancelFunc{}
	for decoder := json.NewDecoder(resp.Body); ; {
		var line wire.Line[TaskEvent, struct{}]
		switch err := decoder.Decode(&line); {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			return c.broken(ctx, err)
		case line.Error != nil:
			return line.Error
		case line.Event == nil:
		case line.Event.Ready && s.Ready != nil:
			s.Ready()
		case line.Event.Ended && running[line.Event.Job] != nil:
			running[line.Event.Job]()
			delete(running, line.Event.Job)
		case line.Event.Args != "":
			job, end := context.WithCancel(ctx)
			running[line.Event.Job] = end
			handlers.Go(func() {
				result, failure := s.Handle(job, json.RawMessage(line.Event.Args))
				if job.Err() != nil {
					return
				}
				// Ending the offer is the only other way to release the asker.
				if err := c.endJob(ctx, line.Event.Job, result, failure); err != nil {
					cancel(err)
				}
			})
		}
	}
}

func (c *Client) endJob(ctx context.Context, job string, result []byte, failure error) error {
	body := io.Reader(bytes.NewReader(result))
	if failure != nil {
		body = strings.NewReader(failure.Error())
	}
	query := url.Values{"job": {job}, "failed": {strconv.FormatBool(failure != nil)}}
	_, err := call[struct{}](ctx, c, request{method: http.MethodPost, route: "task-result", query: query, body: body})
	return err
}
