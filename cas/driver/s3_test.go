package driver_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/surety-store/surety/cas/driver"
	"github.com/surety-store/surety/cas/driver/drivertest"
	"github.com/surety-store/surety/internal/fault"
)

// bucket is a real server, and a prefix in it for one test.
type bucket struct {
	drivertest.S3
	prefix string
}

// meddler stands between a driver and the server.
type meddler func(w http.ResponseWriter, r *http.Request, server http.Handler)

func (b bucket) open(t *testing.T, endpoint string) driver.Driver {
	d := open(t, "s3://surety/"+b.prefix+"?region=us-east-1&endpoint="+endpoint)
	t.Cleanup(func() { d.Close() })
	driver.Hurry(d)
	return d
}

func (b bucket) through(t *testing.T, meddle meddler) driver.Driver {
	target, err := url.Parse(b.Endpoint)
	must(t, err)
	server := httputil.NewSingleHostReverseProxy(target)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, err := io.ReadAll(r.Body); err == nil {
			r.Body = io.NopCloser(bytes.NewReader(body))
			meddle(w, r, server)
		}
	}))
	t.Cleanup(proxy.Close)
	return b.open(t, proxy.URL)
}

func refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
}

// half sends the first half of the server's answer.
func half(w http.ResponseWriter, r *http.Request, server http.Handler) {
	whole := httptest.NewRecorder()
	server.ServeHTTP(whole, r)
	for name, values := range whole.Header() {
		w.Header()[name] = values
	}
	w.WriteHeader(whole.Code)
	_, _ = w.Write(whole.Body.Bytes()[:whole.Body.Len()/2])
	_ = http.NewResponseController(w).Flush()
}

func TestS3Faults(t *testing.T) {
	server := drivertest.StartS3(t)
	server.Setenv(t)
	for name, test := range map[string]func(*testing.T, bucket){
		"Pages": testPages, "Throttling": testThrottling, "Outages": testOutages, "BrokenReads": testBrokenReads,
		"Uploads": testUploads, "Credentials": testCredentials,
	} {
		t.Run(name, func(t *testing.T) { test(t, bucket{server, name}) })
	}
}

func testPages(t *testing.T, b bucket) {
	var want []string
	must(t, os.Mkdir(filepath.Join(b.Dir, b.prefix), 0o700))
	for i := range 2100 {
		want = append(want, fmt.Sprintf("%04d", i))
		must(t, os.WriteFile(filepath.Join(b.Dir, b.prefix, want[i]), nil, 0o600))
	}
	must(t, os.WriteFile(filepath.Join(b.Dir, b.prefix+"-neighbour"), nil, 0o600))

	var requests atomic.Int32
	got, err := list(t, b.through(t, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		switch requests.Add(1) {
		case 2, 6:
			refuse(w, http.StatusServiceUnavailable, "SlowDown")
		case 3:
			half(w, r, server)
		case 5:
			w.WriteHeader(http.StatusTooManyRequests)
		default:
			server.ServeHTTP(w, r)
		}
	}))
	if err != nil || !slices.Equal(got, want) || requests.Load() != 7 {
		t.Errorf("listed %d of %d keys in %d requests: %v", len(got), len(want), requests.Load(), err)
	}

	requests.Store(0)
	got, err = list(t, b.through(t, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if requests.Add(1) == 1 {
			server.ServeHTTP(w, r)
		} else {
			half(w, r, server)
		}
	}))
	if fault.Of(err) != fault.Unavailable || len(got) != 1000 {
		t.Errorf("a listing that broke off gave %d keys and %v", len(got), err)
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for _, err = range b.open(t, b.Endpoint).List(ctx, "") {
		cancel()
	}
	if !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled listing ended in %v", err)
	}
}

func testThrottling(t *testing.T, b bucket) {
	var seen sync.Map
	d := b.through(t, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if _, again := seen.LoadOrStore(r.Method+r.RequestURI+r.Header.Get("Range"), true); again {
			server.ServeHTTP(w, r)
		} else {
			refuse(w, http.StatusServiceUnavailable, "SlowDown")
		}
	})
	for key, data := range map[string][]byte{"small": []byte("x"), "parts": bytes.Repeat([]byte("0123456789a"), 1<<20)} {
		must(t, d.Put(t.Context(), key, bytes.NewBuffer(data), -1))
		if got, err := get(t, d, key, 0); err != nil || !bytes.Equal(got, data) {
			t.Errorf("%s: read %d of %d bytes: %v", key, len(got), len(data), err)
		}
		must(t, d.Delete(t.Context(), key))
	}
	_, err := b.through(t, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusTooManyRequests)
	}).Stat(t.Context(), "k")
	if fault.Of(err) != fault.Unavailable || !strings.Contains(err.Error(), "busy") {
		t.Errorf("endless throttling: %v", err)
	}
}

func testOutages(t *testing.T, b bucket) {
	t.Run("no bucket", func(t *testing.T) {
		failures(t, open(t, strings.Replace(b.URL, "surety", "missing", 1)), fault.Unavailable)
	})
	for name, meddle := range map[string]meddler{
		"hangs up":    func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) },
		"fails":       func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { refuse(w, 500, "InternalError") },
		"knows no S3": func(w http.ResponseWriter, r *http.Request, _ http.Handler) { http.NotFound(w, r) },
		"shows a page": func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			fmt.Fprint(w, "<html><body>Back soon</body></html>")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			failures(t, b.through(t, meddle), fault.Unavailable)
		})
	}
}

func testBrokenReads(t *testing.T, b bucket) {
	must(t, b.open(t, b.Endpoint).Put(t.Context(), "k", strings.NewReader("0123456789"), 10))
	for name, meddle := range map[string]meddler{
		"breaks off": half,
		"stalls": func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			half(w, r, server)
			<-r.Context().Done()
		},
		"ignores ranges": func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
			fmt.Fprint(w, "0123456789")
		},
	} {
		d := b.through(t, meddle)
		driver.SetStall(d, 300*time.Millisecond)
		if got, err := get(t, d, "k", 2); fault.Of(err) != fault.Unavailable {
			t.Errorf("a server that %s: %q, %v", name, got, err)
		}
	}
}

func testUploads(t *testing.T, b bucket) {
	api, err := minio.NewCore(strings.TrimPrefix(b.Endpoint, "http://"),
		&minio.Options{Creds: credentials.NewStaticV4(b.AccessKey, b.SecretKey, ""), Region: "us-east-1"})
	must(t, err)
	for _, key := range []string{b.prefix + "/crashed", b.prefix + "-neighbour"} {
		_, err = api.NewMultipartUpload(t.Context(), "surety", key, minio.PutObjectOptions{})
		must(t, err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for want, stop := range map[error]func(){fault.Refused: func() {}, context.Canceled: cancel} {
		d := b.through(t, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if r.URL.Query().Get("partNumber") != "2" {
				server.ServeHTTP(w, r)
				return
			}
			stop()
			refuse(w, http.StatusInsufficientStorage, "XMinioStorageFull")
		})
		under := t.Context()
		if errors.Is(want, context.Canceled) {
			under = ctx
		}
		if err := d.Put(under, "k", bytes.NewReader(make([]byte, 6<<20)), -1); !errors.Is(err, want) {
			t.Errorf("Put: %v, want %v", err, want)
		}
		left, err := api.ListMultipartUploads(t.Context(), "surety", b.prefix, "", "", "", 100)
		if err != nil || len(left.Uploads) != 1 || left.Uploads[0].Key != b.prefix+"-neighbour" {
			t.Errorf("after %v these uploads are left: %v, %v", want, left.Uploads, err)
		}
	}
}

func testCredentials(t *testing.T, b bucket) {
	discreet := func(errs ...error) {
		t.Helper()
		for _, err := range errs {
			if fault.Of(err) != fault.Refused || strings.Contains(err.Error(), b.AccessKey) || strings.Contains(err.Error(), b.SecretKey) {
				t.Errorf("%v", err)
			}
		}
	}
	discreet(failures(t, b.through(t, func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		http.Error(w, "denied: "+r.Header.Get("Authorization"), http.StatusUnauthorized)
	}), fault.Refused)...)
	t.Setenv("AWS_SECRET_ACCESS_KEY", b.SecretKey+"x")
	discreet(failures(t, b.open(t, b.Endpoint), fault.Refused)...)

	file := filepath.Join(t.TempDir(), "credentials")
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", file)
	t.Setenv("AWS_PROFILE", "lab")
	refused := func() {
		t.Helper()
		_, err := driver.Open(t.Context(), b.URL)
		discreet(err)
	}
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	refused()
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	refused()
	for _, content := range []string{"[lab]\n" + b.SecretKey, "[lab]\ncredential_process = echo {}\n"} {
		must(t, os.WriteFile(file, []byte(content), 0o600))
		refused()
	}
	must(t, os.WriteFile(file, fmt.Appendf(nil, "\ufeff[lab]\r\nAWS_Access_Key_ID= %s \r\naws_secret_access_key = %s\r\n", b.AccessKey, b.SecretKey), 0o600))
	must(t, b.open(t, b.Endpoint).Put(t.Context(), "k", strings.NewReader("x"), 1))
}
