//go:build unix && !(linux && (amd64 || arm64) && !race)

package rawsock

import (
	"errors"
	"syscall"
)

// The race detector learns from these calls that a write precedes its read.

func read(fd uintptr, p []byte) (int, error)  { return syscall.Read(int(fd), p) }
func write(fd uintptr, p []byte) (int, error) { return syscall.Write(int(fd), p) }

// setLowWater declines: on a socket in blocking mode, read would wait for the mark.
func setLowWater(uintptr, int32) error { return errors.ErrUnsupported }
