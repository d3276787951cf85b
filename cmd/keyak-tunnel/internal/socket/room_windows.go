package socket

import (
	"errors"

	"golang.org/x/sys/windows"
)

// onlyReserveLeft reports false, since Windows sets a process no limit on descriptors.
func onlyReserveLeft() bool { return false }

// isOutOfSockets reports whether the system has no handle or no port left.
func isOutOfSockets(err error) bool {
	return errors.Is(err, windows.WSAEMFILE) || errors.Is(err, windows.WSAENOBUFS)
}
