package server

import (
	"errors"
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
	return &balancedConn{Conn: proxyproto.NewConn(conn, proxyproto.WithPolicy(proxyproto.REQUIRE))}, nil
}

var errHealthCheck = errors.New("a balancer's health check")

// A balancedConn fails with errHealthCheck if it ends after a header in which the
// balancer speaks for itself, and not for a client.
type balancedConn struct {
	*proxyproto.Conn
	hadData bool // only the connection's one reader uses it
}

func (c *balancedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.hadData = c.hadData || n > 0
	if err != nil && !c.hadData && c.speaksForItself() {
		err = errHealthCheck
	}
	return n, err
}

// NetConn returns the socket, so that mux can keep its send queue short.
func (c *balancedConn) NetConn() net.Conn { return c.Raw() }

func (c *balancedConn) speaksForItself() bool {
	header := c.ProxyHeader()
	if header == nil {
		return false
	}
	// Version 1 has no LOCAL, so a check gives the connection's own addresses.
	return header.Command.IsLocal() || socket.AddrPort(header.SourceAddr) == socket.AddrPort(c.Raw().RemoteAddr())
}
