//go:build unix

package channel

import (
	"net"
	"syscall"
)

// discardCloseRecord takes from a TCP socket, without waiting, as many unread
// bytes as a close record has. A peer that has called CloseWrite has left one
// there, and closing a socket on unread bytes resets it, which would destroy
// whatever of our answer is still queued.
func discardCloseRecord(transport net.Conn) {
	tcp, ok := transport.(*net.TCPConn)
	if !ok {
		return
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		var record [overhead]byte
		_, _ = syscall.Read(int(fd), record[:]) // Go's sockets never block
	})
}
