package socket

import "golang.org/x/sys/unix"

func sendQueue(fd uintptr) int {
	n, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_NWRITE)
	return n
}
