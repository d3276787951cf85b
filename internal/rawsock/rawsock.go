// Package rawsock reads and writes a bare stream socket more cheaply than package
// net does: it waits for data without holding a buffer, and on Linux it makes its
// system calls without involving the scheduler, and spares the poller its wake-ups
// while the reader is busy.
package rawsock

// A Lender provides the buffer for a Read, for as long as a system call takes.
type Lender interface {
	// Room returns where to read. It must not be empty.
	Room() []byte

	// Unused says that nothing was read into the last Room.
	Unused()
}
