package channel_test

import (
	"net"
	"syscall"
	"testing"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

// preferBBR keeps the system's algorithm if the kernel does not permit BBR.
func preferBBR(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		_ = syscall.SetsockoptString(int(fd), syscall.IPPROTO_TCP, syscall.TCP_CONGESTION, "bbr")
	})
}

func TestTheManualsWayToBBRReachesBothEnds(t *testing.T) {
	if err := rawsock.CheckCongestion("bbr"); err != nil {
		t.Skip("no BBR:", err)
	}
	host := wan.ForTest(t, wan.Link{}).Server // whose default can be another than this machine's
	if err := host.Sysctl("ipv4/tcp_congestion_control", "reno"); err != nil {
		t.Fatal(err)
	}
	ctx, addr, must := t.Context(), "127.0.0.1:7400", testnet.Must[net.Listener]
	if err := host.Do(func() error {
		inner := must((&net.ListenConfig{Control: preferBBR}).Listen(ctx, "tcp", addr))
		ln := channel.NewListener(inner, serverConfig)
		dialer := &channel.Dialer{NetDialer: &net.Dialer{Control: preferBBR}, Config: clientConfig}
		defer ln.Close()
		for _, conn := range []net.Conn{testnet.Must(dialer.DialContext(ctx, "tcp", addr)), testnet.Must(ln.Accept())} {
			if got := rawsock.Congestion(conn); got != "bbr" {
				t.Errorf("the end at %v sends with %q", conn.LocalAddr(), got)
			}
			conn.Close()
		}
		return nil
	}); err != nil {
		t.Fatal(err)
	}
}
