package socket

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

// limitDescriptors applies to the whole process until the test ends.
func limitDescriptors(t *testing.T, n uint64) {
	var old unix.Rlimit
	if err := errors.Join(unix.Getrlimit(unix.RLIMIT_NOFILE, &old), unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: n, Max: old.Max})); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Setrlimit(unix.RLIMIT_NOFILE, &old) })
}

// dialMany dials target n times while it keeps a further socket busy, and checks
// that the idlest gave way and the busy one did not.
func dialMany(t *testing.T, target netip.AddrPort, n int, each func()) {
	t.Helper()
	dial := func() PacketConn { return ownUDP(t, testnet.Must(System{}.DialUDP(target))) }
	busy, idlest := dial(), dial()
	for range n {
		dial()
		if err := busy.Send(Datagram{}); err != nil {
			t.Fatal("the busy socket: ", err)
		}
		each()
	}
	_, err := idlest.Receive()
	testnet.WantErr(t, "the idlest socket's Receive", err, ErrEvicted)
}

func TestIdleUDPSocketsLeaveDescriptorsForAllElse(t *testing.T) {
	loopback := endpoint.Addr{Host: "127.0.0.1"}
	target := AddrPort(ownUDP(t, testnet.Must(System{}.ListenUDP(loopback))).Addr())
	ln := testnet.Must(System{}.Listen(loopback, Plain))
	defer ln.Close()
	limitDescriptors(t, 256)
	openFile := func() {
		if err := testnet.Must(os.Open(os.DevNull)).Close(); err != nil {
			t.Fatal(err)
		}
	}
	dialMany(t, target, 1000, openFile)
	for range 100 { // two descriptors each
		dialled := testnet.Must(System{}.Dial(context.Background(), Bound(loopback, ln), Plain))
		accepted := testnet.Must(ln.Accept())
		t.Cleanup(func() { dialled.Close(); accepted.Close() })
		openFile()
	}
}

func TestIdleUDPSocketsGiveWayWhenTheLimitFalls(t *testing.T) {
	target := AddrPort(ownUDP(t, testnet.Must(System{}.ListenUDP(endpoint.Addr{Host: "127.0.0.1"}))).Addr())
	for range 200 {
		ownUDP(t, testnet.Must(System{}.DialUDP(target)))
	}
	limitDescriptors(t, 100)
	dialMany(t, target, 200, func() {})
}

func TestIdleUDPSocketsGiveWayWhenPortsRunOut(t *testing.T) {
	host := wan.ForTest(t, wan.Link{}).Server
	target := AddrPort(listenOn(t, host, "127.0.0.1").Addr())
	testnet.WantErr(t, "sysctl", host.Sysctl("ipv4/ip_local_port_range", "20000 20099"), nil)
	testnet.WantErr(t, "entering the host", host.Do(func() error { dialMany(t, target, 300, func() {}); return nil }), nil)
}
