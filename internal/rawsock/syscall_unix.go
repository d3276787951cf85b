//go:build unix && !aix && !(linux && (amd64 || arm64) && !race)

package rawsock

import (
	"errors"
	"syscall"
)

// A program can put a socket into blocking mode behind our back, as File().Fd()
// does. A call that blocked could not be ended by a deadline or by Close.
const dontWait = syscall.MSG_DONTWAIT

func read(fd uintptr, p []byte) (int, syscall.Errno) {
	n, _, err := syscall.Recvfrom(int(fd), p, dontWait)
	if raceEnabled && err == nil {
		// The race detector learns that a write precedes its read only from
		// syscall.Read and syscall.Write. These calls move no data.
		_, _ = syscall.Read(int(fd), nil)
	}
	return result(n, err)
}

func write(fd uintptr, p []byte) (int, syscall.Errno) {
	if raceEnabled {
		_, _ = syscall.Write(-1, nil)
	}
	return result(syscall.SendmsgN(int(fd), p, nil, nil, dontWait))
}

func result(n int, err error) (int, syscall.Errno) {
	if err == nil {
		return n, 0
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return 0, errno
	}
	return 0, syscall.EIO
}

// setLowWater declines: not every kernel lets a read that does not wait ignore the mark.
func setLowWater(uintptr, int32) syscall.Errno { return syscall.ENOTSUP }
