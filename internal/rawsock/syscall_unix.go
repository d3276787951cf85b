//go:build unix && !(linux && (amd64 || arm64) && !race)

package rawsock

import (
	"errors"
	"syscall"
)

// The race detector learns from these calls that a write precedes its read.

func read(fd uintptr, p []byte) (int, syscall.Errno)  { return result(syscall.Read(int(fd), p)) }
func write(fd uintptr, p []byte) (int, syscall.Errno) { return result(syscall.Write(int(fd), p)) }

func result(n int, err error) (int, syscall.Errno) {
	if err == nil {
		return n, 0
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return 0, errno
	}
	return 0, syscall.EIO
}

// setLowWater declines: on a socket in blocking mode, read would wait for the mark.
func setLowWater(uintptr, int32) syscall.Errno { return syscall.ENOTSUP }
