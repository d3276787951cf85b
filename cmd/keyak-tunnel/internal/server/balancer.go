package server

import (
	"net"
	"net/netip"

	"github.com/pires/go-proxyproto"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// A balancedListener requires a PROXY header from balancers, and takes none
// from anybody else. The header is read with the handshake's first bytes, so a
// silent balancer holds nobody up.
type balancedListener struct {
	net.Listener
	isBalancer func(netip.Addr) bool
}

func (l balancedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil || !l.isBalancer(socket.AddrPort(conn.RemoteAddr()).Addr()) {
		return conn, err
	}
	return proxyproto.NewConn(conn, proxyproto.WithPolicy(proxyproto.REQUIRE)), nil
}
