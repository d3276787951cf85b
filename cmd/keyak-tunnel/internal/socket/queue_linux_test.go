package socket

import (
	"context"
	"errors"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

func TestDialWaitsWhileASocketsQueueIsFull(t *testing.T) {
	t.Chdir(t.TempDir())
	addr := endpoint.Addr{Path: "./s"}
	ln, err := System{}.Listen(addr, Plain)
	check(t, err)
	defer ln.Close()
	raw, err := ln.(roomyListener).Listener.(*net.UnixListener).SyscallConn()
	check(t, err)
	check(t, onDescriptor(raw, func(fd uintptr) error { return syscall.Listen(int(fd), 0) })) // room for one

	first, err := System{}.Dial(t.Context(), addr, Plain)
	check(t, err)
	defer first.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if _, err := (System{}).Dial(ctx, addr, Plain); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v, want a wait until the deadline", err)
	}
}
