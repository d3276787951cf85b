//go:build unix && !aix

package rawsock

import "syscall"

// Discard drops up to n bytes that have arrived at a socket, without waiting. It may
// be called during a Read.
func Discard(socket syscall.Conn, n int) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _, _ = read(fd, make([]byte, n)) })
	}
}
