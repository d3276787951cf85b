package testnet

import (
	"errors"
	"net"
	"os"
	"syscall"
	"testing"
)

// HasUnixSockets is false under Wine. Windows itself has had them since 2018.
func HasUnixSockets() bool {
	const noSuchFamily = syscall.Errno(10047) // Winsock's WSAEAFNOSUPPORT
	_, err := net.Dial("unix", os.DevNull)    // which is no socket
	return !errors.Is(err, noSuchFamily)
}

// NeedUnixSockets skips the rest of a test where there are none.
func NeedUnixSockets(t testing.TB) {
	t.Helper()
	if !HasUnixSockets() {
		t.Skip("Wine lacks Unix sockets")
	}
}
