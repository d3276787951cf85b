package socket

import "golang.org/x/sys/windows"

const (
	errRefused = windows.WSAECONNREFUSED
	errInUse   = windows.WSAEADDRINUSE
)

func resetOnClose(fd uintptr) error {
	// Winsock's linger is two 16-bit fields, on and seconds, which
	// windows.Linger does not match.
	const onWithNoDelay = 1
	return windows.SetsockoptInt(windows.Handle(fd), windows.SOL_SOCKET, windows.SO_LINGER, onWithNoDelay)
}

func restrictBeforeBind(uintptr) error { return nil }

// hasPeer need not ask: Winsock reports a reset to every later call.
func hasPeer(uintptr) error { return nil }

func shutDownWrite(uintptr) {}
