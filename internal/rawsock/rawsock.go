// Package rawsock reads and writes a bare stream socket more cheaply than package
// net does: it waits for data without holding a buffer, and on Linux it makes its
// system calls without involving the scheduler, and spares the poller its wake-ups
// while the reader is busy.
package rawsock

import "io"

// Owned marks a connection that nothing but its Socket will ever read again, not
// even through a duplicate descriptor. The Socket may then leave options set that
// would make another reader wait for ever.
type Owned struct{ io.Reader }

// A Lender provides the buffer for a Read, for as long as a system call takes.
type Lender interface {
	// Room returns where to read. It must not be empty.
	Room() []byte

	// Unused says that nothing was read into the last Room.
	Unused()
}

// A ReadWriter is a Socket for callers that bring their own buffer.
type ReadWriter struct{ *Socket }

func (rw ReadWriter) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	return rw.Socket.Read(fixedRoom(p))
}

type fixedRoom []byte

func (r fixedRoom) Room() []byte { return r }
func (fixedRoom) Unused()        {}
