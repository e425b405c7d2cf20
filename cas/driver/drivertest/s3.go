package drivertest

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const (
	bucket = "surety"
	region = "us-east-1"
)

// S3 is a running S3 server with one empty bucket.
type S3 struct {
	URL       string // of the bucket, for driver.Open
	Endpoint  string // http://127.0.0.1:PORT
	AccessKey string
	SecretKey string
	Dir       string // the bucket's folder, with a file for each object
}

// Env returns the credentials as NAME=VALUE, for another process.
func (s S3) Env() []string {
	return []string{"AWS_ACCESS_KEY_ID=" + s.AccessKey, "AWS_SECRET_ACCESS_KEY=" + s.SecretKey, "AWS_SESSION_TOKEN="}
}

// Setenv gives this process the credentials until the test ends. Like
// testing.T.Setenv, it is not for parallel tests.
func (s S3) Setenv(t testing.TB) {
	for _, pair := range s.Env() {
		name, value, _ := strings.Cut(pair, "=")
		t.Setenv(name, value)
	}
}

// StartS3 runs the Versity gateway on loopback until the test ends. It checks
// signatures and keeps files. The first call on a machine builds it, from
// .ci/tools/s3 into Go's cache, so the test must run in Surety's source tree.
func StartS3(t testing.TB) S3 {
	t.Helper()
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		t.Fatalf("find the source tree: %v", err)
	}
	dir := t.TempDir()
	s := S3{AccessKey: rand.Text(), SecretKey: rand.Text(), Dir: filepath.Join(dir, "buckets", bucket)}
	if err := os.MkdirAll(s.Dir, 0o700); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command("go", "run", ".", dir)
	cmd.Dir = filepath.Join(filepath.Dir(string(bytes.TrimSpace(module))), ".ci", "tools", "s3")
	cmd.Env = append(append(os.Environ(), "CGO_ENABLED=0"), s.Env()...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdin, err := cmd.StdinPipe() // the server ends when this closes, even if the test is killed
	if err != nil {
		t.Fatal(err)
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		stdin.Close()
		if err := cmd.Wait(); err != nil {
			t.Errorf("the S3 server: %v\n%s", err, &stderr)
		}
	})
	line, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		t.Fatalf("the S3 server did not start: %v", err)
	}
	s.Endpoint = strings.TrimSpace(line)
	s.URL = "s3://" + bucket + "?endpoint=" + s.Endpoint + "&region=" + region
	return s
}
