package socket

import "golang.org/x/sys/windows"

func resetOnClose(fd uintptr) error {
	return windows.SetsockoptLinger(windows.Handle(fd), windows.SOL_SOCKET, windows.SO_LINGER, &windows.Linger{Onoff: 1})
}

func restrictBeforeBind(uintptr) error { return nil }

// hasPeer need not ask: Winsock reports a reset to every later call.
func hasPeer(uintptr) error { return nil }

func shutDownWrite(uintptr) {}

// On Windows, a socket's death shows only at the next read or write.

func hungUp(uintptr) bool { return false }

func takeError(uintptr) error { return nil }
