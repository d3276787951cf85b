package tunnel

import (
	"io"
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

// sendProxyHeader tells a target who its visitor is. For a visitor without an
// IP address, the header says that the address is unknown.
func sendProxyHeader(target io.Writer, version byte, source, destination netip.AddrPort) error {
	var from, to net.Addr
	if source.IsValid() && destination.IsValid() {
		from, to = net.TCPAddrFromAddrPort(source), net.TCPAddrFromAddrPort(destination)
	}
	_, err := proxyproto.HeaderProxyFromAddrs(version, from, to).WriteTo(target)
	return err
}
