//go:build linux

package relay

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

// These wait on the real clock, since only a real socket can die.

func unixAddr(t *testing.T) endpoint.Addr {
	dir := testnet.Must(os.MkdirTemp("", "kt")) // a socket's path is short
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return endpoint.Addr{Path: dir + "/s"}
}

func wantEnded(t *testing.T, far *mux.Stream, result func() Result) {
	t.Helper()
	select {
	case <-far.Context().Done():
	case <-time.After(time.Minute):
		t.Fatal("the stream outlives its socket")
	}
	if r := result(); r.End != Reset || !errors.Is(r.Err, errAppLeft) || !errors.Is(context.Cause(far.Context()), mux.ErrReset) {
		t.Errorf("got %+v, and %v at the far end", r, context.Cause(far.Context()))
	}
}

func TestHalfClosedConnectionEndsWithItsSocket(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		at   endpoint.Addr
		size int
	}{
		"TCP": {endpoint.Addr{Host: "127.0.0.1"}, 5}, "TCP after much data": {endpoint.Addr{Host: "127.0.0.1"}, 1 << 20}, "Unix": {unixAddr(t), 5},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			app, far, result := startOn(t, tt.at)
			data := testnet.Data(1, tt.size)
			sent := testnet.Async(func() error { return errors.Join(testnet.Write(app, data), socket.CloseWrite(app)) })
			testnet.WantData(t, far, data, nil)
			if err := errors.Join(sent(), app.Close()); err != nil {
				t.Fatal(err)
			}
			wantEnded(t, far, result)
		})
	}
}

func TestBlockedConnectionEndsWithItsSocket(t *testing.T) {
	t.Parallel()
	app, far, result := start(t)
	_ = app.SetWriteDeadline(time.Now().Add(time.Second))
	testnet.Must(app.Write(make([]byte, 257<<10))) // a little more than the stream's window
	awaitDelivery(app)
	app.Close()
	wantEnded(t, far, result)
	if _, err := io.Copy(io.Discard, far); !errors.Is(err, mux.ErrReset) {
		t.Errorf("the cut data ended with %v", err)
	}
}

func TestDownloadOutlivesTheTargetThatSentIt(t *testing.T) {
	t.Parallel()
	// One fits in the stream's window, and the other waits in the socket too.
	for name, size := range map[string]int{"sent": 200 << 10, "unsent": 300 << 10} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			app, far, result := startOn(t, unixAddr(t))
			data := testnet.Data(1, size)
			if err := errors.Join(testnet.Write(app, data), app.Close()); err != nil {
				t.Fatal(err)
			}
			time.Sleep(watchInterval + flushLimit + time.Second)
			if err := context.Cause(far.Context()); err != nil {
				t.Errorf("the stream ended with %v", err)
			}
			testnet.WantData(t, far, data, nil)
			far.Close()
			if r := result(); r.End != Closed {
				t.Errorf("got %+v", r)
			}
		})
	}
}

func TestWholeDataInTheKernelSurvivesAReset(t *testing.T) {
	t.Parallel()
	app, far, result := start(t)
	if err := app.(*net.TCPConn).SetReadBuffer(32 << 10); err != nil {
		t.Fatal(err)
	}
	data := testnet.Data(1, 200<<10)
	if err := errors.Join(testnet.Write(far, data), far.CloseWrite(), far.Reset()); err != nil {
		t.Fatal(err)
	}
	if r := result(); r.End != RemoteReset {
		t.Errorf("got %+v", r)
	}
	testnet.WantData(t, app, data, nil)
}

func TestALastingConnectionGetsKeepAlive(t *testing.T) {
	t.Parallel()
	app, _, _ := start(t)
	r := &relay{app: app}
	defer r.startWatch()()
	raw := testnet.Must(app.(*net.TCPConn).SyscallConn())
	for on, limit := 0, time.Now().Add(time.Minute); on == 0; time.Sleep(50 * time.Millisecond) {
		err := raw.Control(func(fd uintptr) {
			on = testnet.Must(syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_KEEPALIVE))
		})
		if err != nil || time.Now().After(limit) {
			t.Fatalf("keep-alive stayed off: %v", err)
		}
	}
}
