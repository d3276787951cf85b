// .ci/windows adds this file to Go's package net.

package net

import (
	"io"
	"syscall"
	"time"
	"unsafe"
)

var wsaPoll = syscall.NewLazyDLL("ws2_32.dll").NewProc("WSAPoll")

// readOnWine reports a reset as Windows does. Wine gives an orderly end in its
// place, unless a read was waiting when it came; only polling then shows it.
func (fd *netFD) readOnWine(p []byte) (int, error) {
	n, err := fd.pfd.Read(p)
	if err != io.EOF {
		return n, err
	}
	const readable, failed = 0x100, 0x1
	_ = fd.pfd.RawControl(func(socket uintptr) {
		poll := struct {
			socket        uintptr
			asked, events int16
		}{socket: socket, asked: readable}
		_, _, _ = wsaPoll.Call(uintptr(unsafe.Pointer(&poll)), 1, 0)
		if poll.events&failed != 0 {
			err = syscall.WSAECONNRESET
		}
	})
	return n, err
}

// writeOnWine waits for room after the peer's half-close, as Windows does. Wine may
// then end a write that would wait, with no error and no bytes written.
func (fd *netFD) writeOnWine(p []byte) (int, error) {
	for n := 0; ; time.Sleep(time.Millisecond) {
		more, err := fd.pfd.Write(p[n:])
		if n += more; err != io.ErrUnexpectedEOF {
			return n, err
		}
	}
}
