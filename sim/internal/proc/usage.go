package proc

import (
	"bytes"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// tick is the unit of times in /proc, on every Linux.
const tick = 10 * time.Millisecond

// Memory returns what the process has resident, on Linux.
func (p *Process) Memory() (int64, error) { return p.statusBytes("VmRSS") }

// AnonymousMemory returns the part of Memory that no file backs, on Linux.
func (p *Process) AnonymousMemory() (int64, error) { return p.statusBytes("RssAnon") }

// PeakMemory returns the most that the process has had resident, on Linux.
func (p *Process) PeakMemory() (int64, error) { return p.statusBytes("VmHWM") }

func (p *Process) statusBytes(key string) (int64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	if err != nil {
		return 0, err
	}
	match := regexp.MustCompile(key + `:\s*(\d+) kB`).FindSubmatch(status)
	if match == nil {
		return 0, fmt.Errorf("the kernel does not tell a process's %s", key)
	}
	kib, err := strconv.ParseInt(string(match[1]), 10, 64)
	return kib << 10, err
}

// CPU returns the user and system time of the process and of its children that have ended, on Linux.
func (p *Process) CPU() (total time.Duration, _ error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.PID()))
	if err != nil {
		return 0, err
	}
	// These are fields 14 to 17. The second is the name, in brackets, which may have spaces.
	for _, field := range strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))[11:15] {
		ticks, err := strconv.ParseInt(field, 10, 64)
		if err != nil {
			return 0, err
		}
		total += time.Duration(ticks) * tick
	}
	return total, nil
}
