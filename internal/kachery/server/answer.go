package server

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"time"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/tasks"
)

const (
	uploadPath = "/task/upload/"
	// uploadLife is how long an upload URL can be used, once.
	uploadLife = 10 * time.Minute
	// maxUploads bounds the URLs that are given out and not yet used.
	maxUploads = 4096
)

// upload is the right to send one result. A backend names the task by its
// hash here, so the result goes to every job that has that hash.
type upload struct {
	Channel string   `json:"channelName"`
	Hash    cas.SHA1 `json:"taskId"`
	Size    int64    `json:"size"`
	expires time.Time
}

type uploadURL struct {
	outcome
	URL string `json:"signedUrl"`
}

func (b *backends) jobsOfLocked(u *upload) (jobs []*job) {
	for _, j := range b.taken {
		if j.offer.channel == u.Channel && j.Fingerprint == u.Hash {
			jobs = append(jobs, j)
		}
	}
	return jobs
}

func (s *Server) createUploadURL(_ context.Context, u upload) (uploadURL, error) {
	b := &s.backends
	b.mu.Lock()
	defer b.mu.Unlock()
	switch jobs := b.jobsOfLocked(&u); {
	case u.Size < 0 || u.Size > tasks.MaxResult:
		err := fault.Invalid.Errorf("the result has %d bytes, over the limit of %d\nstore it as a file, and return its URI", u.Size, tasks.MaxResult)
		for _, j := range jobs {
			j.refusal = err.Error()
		}
		return uploadURL{}, err
	case len(jobs) == 0:
		return uploadURL{}, fault.NotFound.Errorf("no backend here was asked for the task %s\na result cannot be given ahead of its request", u.Hash)
	case len(b.uploads) >= maxUploads:
		return uploadURL{}, fault.Refused.Errorf("%d upload URLs are unused\nuse them, or wait %s", maxUploads, uploadLife)
	}
	token := rand.Text()
	u.expires, b.uploads[token] = time.Now().Add(uploadLife), &u
	return uploadURL{success(), s.URL() + uploadPath + token}, nil
}

func (s *Server) takeResult(w http.ResponseWriter, r *http.Request) error {
	b := &s.backends
	b.mu.Lock()
	u := b.uploads[r.PathValue("token")]
	delete(b.uploads, r.PathValue("token"))
	b.mu.Unlock()
	if u == nil {
		return fault.Refused.Errorf("this upload URL is unknown, used or expired")
	}
	result, err := readBody(w, r, u.Size)
	if err != nil {
		return err
	}
	if int64(len(result)) != u.Size || !json.Valid(result) {
		return fault.Invalid.Errorf("the result must be %d bytes of JSON", u.Size)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, j := range b.jobsOfLocked(u) {
		j.result = result
	}
	return nil
}

type statusUpdate struct {
	ID     string `json:"taskId"`
	Status string `json:"status"`
	Error  string `json:"errorMessage"`
}

// updateStatus ends a job. The statuses on the way are accepted, and not passed on.
func (s *Server) updateStatus(_ context.Context, in statusUpdate) (outcome, error) {
	switch in.Status {
	case statusFinished, statusError:
	case statusWaiting, "pending", "queued", "running":
		return success(), nil
	default:
		return outcome{}, fault.Invalid.Errorf("%.40q is not a task's status", in.Status)
	}
	b := &s.backends
	b.mu.Lock()
	j := b.taken[in.ID]
	delete(b.taken, in.ID)
	b.mu.Unlock()
	if j == nil {
		return outcome{}, fault.NotFound.Errorf("no backend here has the task %.60q", in.ID)
	}
	var err error
	switch {
	case in.Status == statusError:
		j.Fail(cmp.Or(j.refusal, in.Error, "the backend gave no reason"))
	case j.Type == typeAction:
		err = j.Finish([]byte("null"))
	case j.result == nil:
		err = fault.Invalid.Errorf("the backend finished the task without uploading its result")
	default:
		err = j.Finish(j.result)
	}
	if err != nil {
		j.Fail(err.Error())
	}
	return success(), err
}
