package socket

import "golang.org/x/sys/unix"

func sendQueue(fd uintptr) int {
	n, _ := unix.IoctlGetUint32(int(fd), unix.SIOCOUTQ)
	return int(n)
}
