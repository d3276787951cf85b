package socket

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// ownUDP closes conn when the test ends, or hangs.
func ownUDP(t *testing.T, conn PacketConn) PacketConn {
	timer := time.AfterFunc(time.Minute, func() { _ = conn.Close() })
	t.Cleanup(func() { timer.Stop(); _ = conn.Close() })
	return conn
}

// A dialled socket hears only from the address that it wrote to, so each reply
// that arrives has left from there.
func TestUDPRepliesLeaveFromTheAddressWrittenTo(t *testing.T) {
	for _, tt := range []struct{ bind, to string }{
		{"127.0.0.2", "127.0.0.2"}, {"0.0.0.0", "127.0.0.2"}, {"*", "127.0.0.2"}, {"*", "::1"}, {"::", "::1"},
	} {
		t.Run(tt.bind+" at "+tt.to, func(t *testing.T) {
			to := netip.MustParseAddr(tt.to)
			probe, err := System{}.ListenUDP(endpoint.Addr{Host: tt.to, UDP: true})
			if err != nil {
				t.Skip("the host lacks the address: ", err)
			}
			ownUDP(t, probe)
			ln := ownUDP(t, testnet.Must(System{}.ListenUDP(endpoint.Addr{Host: tt.bind, UDP: true})))
			visitor := ownUDP(t, testnet.Must(System{}.DialUDP(netip.AddrPortFrom(to, AddrPort(ln.Addr()).Port()))))
			for _, size := range []int{0, 1, 65507} {
				data := testnet.Data(1, size)
				if err := visitor.Send(Datagram{Data: data}); err != nil {
					t.Fatal(err)
				}
				d, err := ln.Receive()
				if err != nil || !bytes.Equal(d.Data, data) || d.Local != to || d.Remote != AddrPort(visitor.Addr()) {
					t.Fatalf("got %d of %d bytes from %v at %v: %v", len(d.Data), size, d.Remote, d.Local, err)
				}
				if err := ln.Send(d); err != nil {
					t.Fatal(err)
				}
				if d, err := visitor.Receive(); err != nil || !bytes.Equal(d.Data, data) {
					t.Fatalf("got %d of %d bytes back: %v", len(d.Data), size, err)
				}
			}
		})
	}
}

func TestUDPOutlivesAnICMPError(t *testing.T) {
	// A socket that is connected elsewhere keeps the port, and draws the same error as none.
	elsewhere := ownUDP(t, testnet.Must(System{}.ListenUDP(endpoint.Addr{Host: "127.0.0.1", UDP: true})))
	holder := testnet.Must(System{}.DialUDP(AddrPort(elsewhere.Addr())))
	at := AddrPort(holder.Addr())
	conn := ownUDP(t, testnet.Must(System{}.DialUDP(at)))
	for range 3 {
		if err := conn.Send(Datagram{Data: []byte("lost")}); err != nil {
			t.Error(err)
		}
	}
	_ = holder.Close()
	target := ownUDP(t, testnet.Must(System{}.ListenUDP(endpoint.Addr{Host: "127.0.0.1", Port: at.Port(), UDP: true})))
	for from, text := range map[PacketConn]string{elsewhere: "stranger", target: "target"} {
		if err := from.Send(Datagram{Data: []byte(text), Remote: AddrPort(conn.Addr())}); err != nil {
			t.Fatal(err)
		}
	}
	if d, err := conn.Receive(); err != nil || string(d.Data) != "target" {
		t.Errorf("got %q, %v", d.Data, err)
	}
	_ = conn.Close()
	if _, err := conn.Receive(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("after Close: %v", err)
	}
}
