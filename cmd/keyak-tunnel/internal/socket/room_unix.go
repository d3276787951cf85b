//go:build unix

package socket

import (
	"errors"
	"math"

	"golang.org/x/sys/unix"
)

// onlyReserveLeft reports whether the only free descriptors are the highest sixteenth of
// those that the process may have. A new descriptor gets the lowest free number, so making
// one tells. The limit is read each time, since prlimit(1) can change it.
func onlyReserveLeft() bool {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return false
	}
	lowest, err := unix.FcntlInt(uintptr(unix.Stdin), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return isOutOfSockets(err)
	}
	_ = unix.Close(lowest)
	allowed := int(min(limit.Cur, math.MaxInt32))
	return lowest >= allowed-allowed/16
}

// isOutOfSockets reports whether the process or the system has no descriptor left, or no
// port for a UDP socket, which Linux reports as EAGAIN.
func isOutOfSockets(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.EAGAIN)
}
