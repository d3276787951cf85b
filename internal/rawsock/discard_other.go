//go:build (!unix && !windows) || aix

package rawsock

import "syscall"

// Discard does nothing on this system.
func Discard(syscall.Conn, int) {}
