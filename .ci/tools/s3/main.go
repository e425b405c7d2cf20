// Command s3 serves DIR/buckets over S3 on a free port of loopback, for tests.
// It accepts the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, prints its
// URL, and ends with its standard input.
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/backend/meta"
	"github.com/versity/versitygw/backend/posix"
	"github.com/versity/versitygw/s3api"
	"github.com/versity/versitygw/s3api/middlewares"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: s3 DIR")
	}
	go func() { log.Fatal(serve(os.Args[1])) }()
	io.Copy(io.Discard, os.Stdin)
}

func serve(dir string) error {
	out := os.Stdout
	os.Stdout = os.Stderr // the gateway prints notes

	// Not every file system has extended attributes.
	notes := filepath.Join(dir, "metadata")
	if err := os.MkdirAll(notes, 0o700); err != nil {
		return err
	}
	sidecar, err := meta.NewSideCar(notes)
	if err != nil {
		return err
	}
	files, err := posix.New(filepath.Join(dir, "buckets"), sidecar, posix.PosixOpts{SideCarDir: notes, Concurrency: 256})
	if err != nil {
		return err
	}
	root := middlewares.RootUserConfig{Access: os.Getenv("AWS_ACCESS_KEY_ID"), Secret: os.Getenv("AWS_SECRET_ACCESS_KEY")}
	users := auth.NewIAMServiceSingle(auth.Account{Access: root.Access, Secret: root.Secret, Role: auth.RoleAdmin})
	var address string
	server, err := s3api.New(files, root, "us-east-1", users, nil, nil, nil, nil,
		s3api.WithQuiet(), s3api.WithKeepAlive(), s3api.WithConcurrencyLimiter(1024, 1024), s3api.WithMpMaxParts(10_000),
		s3api.WithMiddleware("/", deleteAlone()),
		s3api.WithOnListen(func() { fmt.Fprintln(out, "http://"+address) }))
	if err != nil {
		return err
	}
	// The gateway takes no listener and does not tell its port.
	for {
		free, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		address = free.Addr().String()
		free.Close()
		if err := server.ServeMultiPort([]string{address}); !errors.Is(err, syscall.EADDRINUSE) {
			return err
		}
	}
}

// deleteAlone keeps deletions apart from other requests. The gateway removes the
// folder that a deletion leaves empty, which fails a write on its way there.
func deleteAlone() fiber.Handler {
	var mu sync.RWMutex
	return func(c fiber.Ctx) error {
		lock := mu.RLocker()
		if c.Method() == fiber.MethodDelete {
			lock = &mu
		}
		lock.Lock()
		defer lock.Unlock()
		return c.Next()
	}
}
