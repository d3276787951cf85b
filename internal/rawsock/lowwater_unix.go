//go:build unix && !aix

package rawsock

import "syscall"

// The kernel wakes Go's poller for each segment that arrives, even while the
// reader is busy with the last one and will come back by itself. So an Owned TCP
// socket that carries bulk data has its low-water mark (SO_RCVLOWAT) raised between
// waits. That delays no byte, since a read that does not block ignores the mark,
// and the mark is lowered before every wait.
const (
	raisedMark = 1 << 20

	// Linux grows a receive buffer to hold the mark. A socket earns that with
	// raiseAfter bytes in reads of at least bulkRead.
	raiseAfter = 4 << 20
	bulkRead   = 32 << 10
)

// A lowWater is the state of that mark. Only the socket's reader uses it.
type lowWater struct {
	allowed bool
	bulk    int // bytes towards raiseAfter
	raised  bool
}

// noteRead raises the mark if a read of n bytes calls for it.
func (w *lowWater) noteRead(fd uintptr, n int) {
	if !w.allowed || w.raised || n < bulkRead {
		return
	}
	if w.bulk = min(w.bulk+n, raiseAfter); w.bulk == raiseAfter {
		w.raised = setLowWater(fd, raisedMark) == 0
		w.allowed = w.raised
	}
}

func (w *lowWater) lower(fd uintptr) syscall.Errno {
	errno := setLowWater(fd, 1)
	w.raised = errno != 0
	return errno
}
