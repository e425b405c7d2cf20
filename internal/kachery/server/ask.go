package server

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

const (
	resultPath = "/task/result/"
	// taskLife bounds how long a task may run, and then how long its outcome is kept.
	taskLife = 24 * time.Hour
	// maxRunning bounds the tasks that clients wait for at once.
	maxRunning = 4096
	// Past either of these, the oldest outcomes are dropped early.
	maxOutcomes, maxResultBytes = 100_000, 1 << 30
)

// The types of function and the statuses that this server tells apart.
const (
	typeAction     = "action"
	statusWaiting  = "waiting"
	statusFinished = "finished"
	statusError    = "error"
)

// askedTask is a task that a client requested. Its random ID is also the token of its result's URL.
type askedTask struct {
	id   string
	done chan struct{}
	// These are set before done is closed.
	err   error
	size  int
	ended time.Time
}

type askedTasks struct {
	mu    sync.Mutex
	tasks map[string]*askedTask
	ended []*askedTask // oldest first
	bytes int          // of their results
}

func (a *askedTasks) find(id string) *askedTask {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.tasks[id]
}

func (s *Server) resultsDir() string { return s.Home.Path("kachery", "results") }

type taskRequest struct {
	Channel  string          `json:"channelName"`
	ID       string          `json:"taskId"`
	Function string          `json:"taskFunctionId"`
	Args     json.RawMessage `json:"taskKwargs"`
	Type     string          `json:"taskFunctionType"`
	Backend  string          `json:"backendId"`
	Wait     milliseconds    `json:"timeoutMsec"`
}

type taskState struct {
	outcome
	ID        string `json:"taskId"`
	Status    string `json:"status"`
	ResultURL string `json:"taskResultUrl,omitempty"`
	Error     string `json:"errorMessage,omitempty"`
}

// requestTask starts a task, which outlasts the request.
func (s *Server) requestTask(ctx context.Context, in taskRequest) (taskState, error) {
	a, t := &s.asked, &askedTask{id: rand.Text(), done: make(chan struct{})}
	a.mu.Lock()
	full := len(a.tasks)-len(a.ended) >= maxRunning
	if !full {
		a.tasks[t.id] = t
	}
	a.mu.Unlock()
	if full {
		return taskState{}, fault.Refused.Errorf("%d tasks are running already\nwait for some of them", maxRunning)
	}
	s.workers.Go(func() {
		defer close(t.done)
		t.size, t.err = s.runTask(in, t.id)
		a.mu.Lock()
		defer a.mu.Unlock()
		t.ended, a.ended, a.bytes = time.Now(), append(a.ended, t), a.bytes+t.size
	})
	in.ID = t.id
	return s.waitForTask(ctx, in)
}

// runTask leaves the result in a file, and returns its size.
func (s *Server) runTask(in taskRequest, id string) (int, error) {
	ctx, cancel := context.WithTimeout(s.life, taskLife)
	defer cancel()
	request := client.TaskRequest{Function: in.Function, Args: in.Args, Type: in.Type, Backend: in.Backend}
	result, err := s.Node.RunTask(ctx, in.Channel, request, func(client.Event) {})
	if err != nil || in.Type == typeAction {
		return 0, err
	}
	err = errors.Join(os.MkdirAll(s.resultsDir(), 0o700), os.WriteFile(filepath.Join(s.resultsDir(), id), result.Result, 0o600))
	return len(result.Result), err
}

func (s *Server) waitForTask(ctx context.Context, in taskRequest) (taskState, error) {
	state := taskState{outcome: success(), ID: in.ID, Status: statusWaiting}
	t := s.asked.find(in.ID)
	if t == nil {
		state.Status, state.Error = statusError, "the node does not know this task: it has restarted, or the task is too old"
		return state, nil
	}
	if in.Type != typeAction {
		state.ResultURL = s.URL() + resultPath + t.id
	}
	select {
	case <-t.done:
	case <-time.After(in.Wait.duration()):
	case <-ctx.Done():
		return state, ctx.Err()
	}
	select {
	case <-t.done:
		if state.Status = statusFinished; t.err != nil {
			state.Status, state.Error = statusError, t.err.Error()
		}
	default:
	}
	return state, nil
}

func (s *Server) serveResult(w http.ResponseWriter, r *http.Request) error {
	if t := s.asked.find(r.PathValue("token")); t != nil {
		select {
		case <-t.done:
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Cache-Control", "no-store")
			http.ServeFile(w, r, filepath.Join(s.resultsDir(), t.id))
			return nil
		default:
		}
	}
	return fault.NotFound.Errorf("there is no result at this URL, or no longer\nrequest the task again")
}

func (s *Server) expireResults(now time.Time) {
	a := &s.asked
	a.mu.Lock()
	defer a.mu.Unlock()
	for len(a.ended) > 0 && (now.Sub(a.ended[0].ended) > taskLife || len(a.ended) > maxOutcomes || a.bytes > maxResultBytes) {
		t := a.ended[0]
		a.ended, a.bytes = a.ended[1:], a.bytes-t.size
		delete(a.tasks, t.id)
		_ = os.Remove(filepath.Join(s.resultsDir(), t.id)) // a failure or an action has none
	}
}
