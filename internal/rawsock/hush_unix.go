//go:build unix

package rawsock

import "syscall"

// The kernel wakes Go's poller for each segment that arrives, even while the
// reader is busy with the last one and will come back by itself. So an Owned TCP
// socket that carries bulk data is hushed between waits: its low-water mark is
// raised. That delays no byte, since a read that does not block ignores the mark,
// and the mark is lowered before every wait.
const (
	hushMark = 1 << 20

	// Linux grows a receive buffer to hold the mark. A socket earns that with
	// hushAfter bytes in reads of at least bulkRead.
	hushAfter = 4 << 20
	bulkRead  = 32 << 10
)

// A hush belongs to the socket's reader.
type hush struct {
	allowed bool
	bulk    int // bytes towards hushAfter
	on      bool
}

// noteRead hushes the socket if a read of n bytes calls for it.
func (h *hush) noteRead(fd uintptr, n int) {
	if !h.allowed || h.on || n < bulkRead {
		return
	}
	if h.bulk = min(h.bulk+n, hushAfter); h.bulk == hushAfter {
		h.on = setLowWater(fd, hushMark) == 0
		h.allowed = h.on
	}
}

func (h *hush) end(fd uintptr) syscall.Errno {
	errno := setLowWater(fd, 1)
	h.on = errno != 0
	return errno
}
