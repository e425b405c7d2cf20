package node

import (
	"fmt"
	"os"
	"runtime"

	"github.com/surety-store/surety/client"
)

// usage leaves at 0 what the system does not tell.
func usage() client.Usage {
	u := client.Usage{Goroutines: runtime.NumGoroutine()}
	if open, err := os.ReadDir("/proc/self/fd"); err == nil {
		u.Descriptors = len(open)
	}
	var mapped, resident int64
	if pages, err := os.ReadFile("/proc/self/statm"); err == nil {
		_, _ = fmt.Sscan(string(pages), &mapped, &resident)
	}
	u.Memory = resident * int64(os.Getpagesize())
	return u
}
