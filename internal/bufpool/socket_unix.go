//go:build unix

package bufpool

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
)

// fromSocket returns nil unless src is a bare socket, which can be waited for
// with no buffer at all. A type that wraps one may have a Read of its own.
func fromSocket(src io.Reader) borrower {
	var conn interface {
		net.Conn
		syscall.Conn
	}
	switch src := src.(type) {
	case *net.TCPConn:
		conn = src
	case *net.UnixConn:
		conn = src
	default:
		return nil
	}
	raw, err := conn.SyscallConn()
	if err != nil || !isStream(raw) {
		return nil
	}

	var buf *Buffer
	var n int
	var errno error
	tryRead := func(fd uintptr) (done bool) {
		buf = Get(bulkSize)
		for errno = syscall.EINTR; errors.Is(errno, syscall.EINTR); {
			n, errno = syscall.Read(int(fd), buf.B[:bulkSize])
		}
		if n <= 0 {
			buf.Release()
		}
		return !errors.Is(errno, syscall.EAGAIN)
	}
	return func() (*Buffer, int, error) {
		switch err := raw.Read(tryRead); {
		case err != nil:
			return nil, 0, err
		case errno != nil:
			return nil, 0, &net.OpError{Op: "read", Source: conn.LocalAddr(), Addr: conn.RemoteAddr(), Err: os.NewSyscallError("read", errno)}
		case n == 0:
			return nil, 0, io.EOF
		}
		return fitted(buf, n), n, nil
	}
}

// isStream rules out datagrams, among which an empty one is not the end.
func isStream(raw syscall.RawConn) (stream bool) {
	_ = raw.Control(func(fd uintptr) {
		kind, err := syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_TYPE)
		stream = err == nil && kind == syscall.SOCK_STREAM
	})
	return stream
}

// fitted moves a little data out of a large buffer, since writing it may block.
func fitted(large *Buffer, n int) *Buffer {
	if n > bulkSize/8 {
		return large
	}
	defer large.Release()
	small := Get(n)
	copy(small.B, large.B[:n])
	return small
}
