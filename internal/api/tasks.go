package api

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/tasks"
	"github.com/surety-store/surety/internal/wire"
)

// maxJobs bounds the jobs that one offer has under way.
const maxJobs = 256

// OnFunction is the parameters of a request about one function. huma needs it exported.
type OnFunction struct {
	OnChannel
	Function string `query:"function"`
	Type     string `query:"type" doc:"pure-calculation, query or action"`
	Backend  string `query:"backend"`
}

type offering struct {
	OnFunction
	Jobs int `query:"jobs" default:"1" doc:"How many may be under way at once"`
}

type endingJob struct {
	OnChannel
	Job    string `query:"job"`
	Failed bool   `query:"failed" doc:"The body is a message, and not the result"`
}

// taskRoutes knows the jobs that servers have taken and not yet ended.
type taskRoutes struct {
	*Server
	jobs sync.Map // of *tasks.Job, by ID
}

func (s *Server) routeTasks(api *routes) {
	t := &taskRoutes{Server: s}
	raw(api, "POST task", "Run a function on the arguments in the body", t.run)
	raw(api, "POST task-offer", "Serve a function for as long as the response is read", t.offer)
	long(api, "POST task-result", "End a job with the result in the body", t.end)
}

// run is a long route whose result keeps the function's own escapes.
func (t *taskRoutes) run(w http.ResponseWriter, r *http.Request, in *OnFunction) {
	lines := &lineWriter[client.TaskResult]{w: w, silent: !strings.Contains(r.Header.Get("Accept"), wire.Lines)}
	var result client.TaskResult
	args, err := io.ReadAll(io.LimitReader(r.Body, tasks.MaxArgs+1))
	if err == nil {
		request := client.TaskRequest{Function: in.Function, Args: args, Type: in.Type, Backend: in.Backend}
		result, err = t.node.RunTask(r.Context(), in.Channel, request, lines.event)
	}
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	switch started := lines.started(); {
	case err != nil && started:
		lines.write(wire.Line[client.Event, client.TaskResult]{Error: problem(r.Context(), err)})
	case err != nil:
		writeProblem(w, problem(r.Context(), err))
	case started:
		_ = encoder.Encode(wire.Line[client.Event, client.TaskResult]{Result: &result}) // the client has gone
	default:
		w.Header().Set("Content-Type", "application/json")
		_ = encoder.Encode(result) // the client has gone
	}
}

func (t *taskRoutes) offer(w http.ResponseWriter, r *http.Request, in *offering) {
	ctx := r.Context()
	if in.Jobs < 1 || in.Jobs > maxJobs {
		writeProblem(w, problem(ctx, fault.Invalid.Errorf("a server runs 1 to %d jobs at once, not %d", maxJobs, in.Jobs)))
		return
	}
	offer, err := t.node.OfferTasks(ctx, in.Channel, []client.TaskFunction{{ID: in.Function, Type: in.Type, Backend: in.Backend}})
	if err != nil {
		writeProblem(w, problem(ctx, err))
		return
	}
	defer context.AfterFunc(ctx, offer.Close)()
	type line = wire.Line[client.TaskEvent, struct{}]
	var writing sync.Mutex
	send := func(l line) {
		writing.Lock()
		defer writing.Unlock()
		// If the client has gone, the request's context ends the offer.
		_ = json.NewEncoder(w).Encode(l)
		_ = http.NewResponseController(w).Flush()
	}
	w.Header().Set("Content-Type", wire.Lines)
	send(line{Event: &client.TaskEvent{Ready: true}})

	var underWay sync.WaitGroup
	for slots := make(chan struct{}, in.Jobs); err == nil; {
		slots <- struct{}{} // closing the offer ends every job, and so frees these
		var job *tasks.Job
		if job, err = offer.Next(ctx); err == nil {
			t.jobs.Store(job.ID, job)
			send(line{Event: &client.TaskEvent{Job: job.ID, Args: string(job.Args), Fingerprint: job.Fingerprint.String()}})
			underWay.Go(func() {
				<-job.Done()
				t.jobs.Delete(job.ID)
				send(line{Event: &client.TaskEvent{Job: job.ID, Ended: true}})
				<-slots
			})
		}
	}
	offer.Close()
	underWay.Wait()
	send(line{Error: problem(ctx, err)})
}

// end takes a job that nobody waits for, or a bad result, without complaint:
// the first is a race that no server can avoid, and the asker hears of the second.
func (t *taskRoutes) end(w work, in *endingJob) (struct{}, error) {
	body, err := io.ReadAll(io.LimitReader(w.body, tasks.MaxResult+1))
	found, waiting := t.jobs.Load(in.Job)
	switch {
	case err != nil || !waiting:
	case in.Failed:
		found.(*tasks.Job).Fail(string(body))
	default:
		_ = found.(*tasks.Job).Finish(body)
	}
	return struct{}{}, err
}
