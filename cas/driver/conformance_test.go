package driver_test

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/surety-store/surety/cas/driver"
	"github.com/surety-store/surety/cas/driver/drivertest"
)

func open(t *testing.T, url string) driver.Driver {
	t.Helper()
	d, err := driver.Open(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestDisk(t *testing.T) {
	drivertest.Run(t, func(t *testing.T) driver.Driver { return open(t, "file://"+t.TempDir()) })
}

func TestS3(t *testing.T) {
	server := drivertest.StartS3(t)
	server.Setenv(t)
	drivertest.Run(t, func(t *testing.T) driver.Driver {
		return open(t, strings.Replace(server.URL, "?", "/"+rand.Text()+"?", 1))
	})
}
