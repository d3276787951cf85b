package rawsock

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/windows"
)

// Discard drops up to n bytes that have arrived at a socket, without waiting. It may
// be called during a Read.
func Discard(socket syscall.Conn, n int) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		// Winsock has no flag that keeps one call from waiting. The mode does not
		// affect package net's calls, which are overlapped.
		handle := windows.Handle(fd)
		if setNonblocking(handle, 1) != nil {
			return
		}
		var received, flags uint32
		_ = windows.WSARecv(handle, &windows.WSABuf{Len: uint32(n), Buf: &make([]byte, n)[0]}, 1, &received, &flags, nil, nil)
		_ = setNonblocking(handle, 0) // or a Close that lingers would fail
	})
}

func setNonblocking(socket windows.Handle, on uint32) error {
	const fionbio = 0x8004667e
	var returned uint32
	return windows.WSAIoctl(socket, fionbio, (*byte)(unsafe.Pointer(&on)), uint32(unsafe.Sizeof(on)), nil, 0, &returned, nil, 0)
}
