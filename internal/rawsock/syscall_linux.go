//go:build (amd64 || arm64) && !race

package rawsock

import (
	"syscall"
	"unsafe"
)

// These calls never block, so the scheduler need not be told of them. If it is,
// it wakes its monitor thread, and during a large write it hands the goroutine's
// processor to another thread.

func read(fd uintptr, p []byte) (int, syscall.Errno)  { return transfer(syscall.SYS_RECVFROM, fd, p) }
func write(fd uintptr, p []byte) (int, syscall.Errno) { return transfer(syscall.SYS_SENDTO, fd, p) }

func transfer(call, fd uintptr, p []byte) (int, syscall.Errno) {
	// A program can put the socket into blocking mode behind our back, and a raw
	// call that blocked would stop its garbage collector.
	const flags = syscall.MSG_DONTWAIT | syscall.MSG_NOSIGNAL
	n, _, errno := syscall.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

func setLowWater(fd uintptr, n int32) syscall.Errno {
	_, _, errno := syscall.RawSyscall6(syscall.SYS_SETSOCKOPT, fd, syscall.SOL_SOCKET, syscall.SO_RCVLOWAT,
		uintptr(unsafe.Pointer(&n)), unsafe.Sizeof(n), 0)
	return errno
}
