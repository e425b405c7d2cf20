package resident

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// ReleaseCode unmaps the pages of code and constants. They stay in the system's
// file cache, from which those that are used again come back, and which drops the
// others first when memory is short.
func ReleaseCode() error {
	smaps, err := os.ReadFile("/proc/self/smaps")
	if err != nil {
		return err
	}
	for _, m := range unchanged(string(smaps)) {
		if _, _, errno := unix.Syscall(unix.SYS_MADVISE, m.start, m.end-m.start, unix.MADV_DONTNEED); errno != 0 {
			return fmt.Errorf("release the program's pages: %w", errno)
		}
	}
	return nil
}

type mapping struct{ start, end uintptr }

// unchanged returns the read-only mappings of files that have no page of their
// own. Those that have, such as a loader's relocations, would lose it.
func unchanged(smaps string) (found []mapping) {
	var last mapping
	for line := range strings.Lines(smaps) {
		switch name, rest, _ := strings.Cut(line, " "); {
		case !strings.HasSuffix(name, ":"):
			var access, offset, device string
			var inode uint64
			_, err := fmt.Sscanf(line, "%x-%x %s %s %s %d", &last.start, &last.end, &access, &offset, &device, &inode)
			if err != nil || inode == 0 || access != "r--p" && access != "r-xp" {
				last = mapping{}
			}
		case (name == "Anonymous:" || name == "Swap:") && strings.TrimSpace(rest) != "0 kB":
			last = mapping{}
		case name == "VmFlags:" && last != mapping{}: // which ends each entry
			found = append(found, last)
		}
	}
	return found
}
