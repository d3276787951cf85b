package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOnlyFinishEndsAnApplicationSocketCleanly(t *testing.T) {
	ln, err := System{}.Listen(endpoint.Addr{Host: "127.0.0.1"}, Application)
	check(t, err)
	defer ln.Close()
	addr := endpoint.Addr{Host: "127.0.0.1", Port: AddrPort(ln.Addr()).Port()}
	for _, side := range []string{"accepted", "dialled"} {
		for _, want := range []error{nil, errno.ECONNRESET} {
			ours, err := System{}.Dial(t.Context(), addr, Application)
			check(t, err)
			theirs, err := ln.Accept()
			check(t, err)
			if side == "accepted" {
				ours, theirs = theirs, ours
			}
			if want == nil {
				Finish(ours)
			} else {
				ours.Close()
			}
			if _, err := io.ReadAll(theirs); !errors.Is(err, want) {
				t.Errorf("%s socket: the application read %v, want %v", side, err, want)
			}
			theirs.Close()
		}
	}
}

func TestOnlyStaleSocketsAreCleared(t *testing.T) {
	testnet.NeedUnixSockets(t)
	t.Chdir(t.TempDir()) // a socket's path is short
	addr := endpoint.Addr{Path: "./s"}

	live, err := System{}.Listen(addr, Application)
	check(t, err)
	if info, err := os.Stat(addr.Path); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v, %v; want mode 0600", info, err)
	}
	if _, err := (System{}).Listen(addr, Application); !IsInUse(err) {
		t.Errorf("over a live socket: got %v", err)
	}

	live.(roomyListener).Listener.(*net.UnixListener).SetUnlinkOnClose(false)
	live.Close()
	fresh, err := System{}.Listen(addr, Application)
	check(t, err)
	fresh.Close()

	check(t, os.WriteFile(addr.Path, []byte("precious"), 0o600))
	if _, err := (System{}).Listen(addr, Application); err == nil || !strings.Contains(err.Error(), "not a socket") {
		t.Errorf("over a file: got %v", err)
	}
	if kept, _ := os.ReadFile(addr.Path); string(kept) != "precious" {
		t.Errorf("the file now holds %q", kept)
	}
}

type scriptedListener struct {
	net.Listener
	script []error
}

func (l *scriptedListener) Accept() (net.Conn, error) {
	err := l.script[0]
	l.script = l.script[1:]
	return nil, err
}

func TestAcceptOutlastsErrors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		full := errno.EMFILE
		ln := &scriptedListener{script: []error{full, full, full, nil, full, nil, net.ErrClosed}}
		var handled, warned int
		Accept(ln, func(net.Conn) { handled++ }, func(error) { warned++ })
		if handled != 2 || warned != 2 {
			t.Errorf("handled %d and warned %d times, want 2 and 2", handled, warned)
		}
	})
}
