//go:build unix && !aix

package rawsock

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
)

// A Socket allows one Read and one Write at a time. They keep the connection's
// deadlines, and return the errors that its own methods would.
type Socket struct {
	conn net.Conn
	raw  syscall.RawConn
	mark lowWater

	// The callbacks are made once, and their arguments live here, so that a call
	// allocates nothing.
	tryRead, tryWrite func(fd uintptr) bool
	in                struct {
		lender Lender
		n      int
		errno  syscall.Errno
	}
	out struct {
		rest  []byte
		wait  bool
		errno syscall.Errno
	}
}

// From returns nil unless r is a TCP or Unix stream socket itself, or Owned holds
// one. Any other type that wraps one may have methods of its own. For a ReadWriter
// it returns the Socket within.
func From(r io.Reader) *Socket {
	if rw, ok := r.(ReadWriter); ok {
		return rw.Socket
	}
	var conn interface {
		net.Conn
		syscall.Conn
	}
	owner, owned := r.(Owned)
	if owned {
		r = owner.Reader
	}
	var isTCP bool
	switch r := r.(type) {
	case *net.TCPConn:
		conn, isTCP = r, true
	case *net.UnixConn:
		conn = r
	default:
		return nil
	}
	raw, err := conn.SyscallConn()
	if err != nil || !isTCP && !isStream(raw) {
		return nil
	}
	s := &Socket{conn: conn, raw: raw, mark: lowWater{allowed: isTCP && owned}}
	s.tryRead, s.tryWrite = s.readOnce, s.writeSome
	return s
}

// isStream rules out datagrams, among which an empty one is not the end.
func isStream(raw syscall.RawConn) (stream bool) {
	_ = raw.Control(func(fd uintptr) {
		kind, err := syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_TYPE)
		stream = err == nil && kind == syscall.SOCK_STREAM
	})
	return stream
}

// Read waits for data, and reads it into the room that lender gave last.
func (s *Socket) Read(lender Lender) (int, error) {
	s.in.lender = lender
	switch err := s.raw.Read(s.tryRead); {
	case err != nil:
		return 0, renamed("read", err)
	case s.in.errno != 0:
		return 0, s.failure("read", s.in.errno)
	case s.in.n == 0:
		return 0, io.EOF
	}
	return s.in.n, nil
}

func (s *Socket) readOnce(fd uintptr) (done bool) {
	in := &s.in
	room := in.lender.Room()
	in.n, in.errno = readNow(fd, room)
	if s.mark.raised && in.errno == syscall.EAGAIN {
		// Not every kernel announces what came just before the mark went down.
		if in.errno = s.mark.lower(fd); in.errno == 0 {
			in.n, in.errno = readNow(fd, room)
		}
	}
	if in.errno != 0 || in.n == 0 {
		in.lender.Unused()
	}
	s.mark.noteRead(fd, in.n)
	return in.errno != syscall.EAGAIN
}

func readNow(fd uintptr, p []byte) (int, syscall.Errno) {
	for {
		if n, errno := read(fd, p); errno != syscall.EINTR {
			return n, errno
		}
	}
}

func (s *Socket) Write(p []byte) (int, error) { return s.write(p, true) }

// WriteNow writes as much of p as the socket takes without waiting. A short count
// is no error.
func (s *Socket) WriteNow(p []byte) (int, error) { return s.write(p, false) }

func (s *Socket) write(p []byte, wait bool) (int, error) {
	s.out.rest, s.out.wait, s.out.errno = p, wait, 0
	err := renamed("write", s.raw.Write(s.tryWrite))
	if err == nil && s.out.errno != 0 {
		err = s.failure("write", s.out.errno)
	}
	n := len(p) - len(s.out.rest)
	s.out.rest = nil
	return n, err
}

func (s *Socket) writeSome(fd uintptr) (done bool) {
	for out := &s.out; len(out.rest) > 0; {
		switch n, errno := write(fd, out.rest); {
		case errno == 0:
			out.rest = out.rest[n:]
		case errno == syscall.EAGAIN:
			return !out.wait
		case errno != syscall.EINTR:
			out.errno = errno
			return true
		}
	}
	return true
}

func (s *Socket) failure(op string, errno syscall.Errno) error {
	network := "unix"
	if _, ok := s.conn.(*net.TCPConn); ok {
		network = "tcp"
	}
	return &net.OpError{Op: op, Net: network, Source: s.conn.LocalAddr(), Addr: s.conn.RemoteAddr(), Err: os.NewSyscallError(op, errno)}
}

// renamed makes "raw-read" and "raw-write" say what the caller did.
func renamed(op string, err error) error {
	if opErr, ok := errors.AsType[*net.OpError](err); ok {
		opErr.Op = op
	}
	return err
}
