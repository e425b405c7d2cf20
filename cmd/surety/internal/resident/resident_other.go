//go:build !linux

package resident

// ReleaseCode does nothing on this system.
func ReleaseCode() error { return nil }
