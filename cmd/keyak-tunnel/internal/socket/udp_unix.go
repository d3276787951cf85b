//go:build unix

package socket

import (
	"errors"

	"golang.org/x/sys/unix"
)

// hasDatagram reports whether a read would succeed at once. A pending ICMP error
// is taken by the asking.
func hasDatagram(fd uintptr) bool {
	var first [1]byte
	_, _, err := unix.Recvfrom(int(fd), first[:], unix.MSG_PEEK)
	if err != nil && !errors.Is(err, unix.EAGAIN) {
		_, _, err = unix.Recvfrom(int(fd), first[:], unix.MSG_PEEK)
	}
	return !errors.Is(err, unix.EAGAIN)
}
