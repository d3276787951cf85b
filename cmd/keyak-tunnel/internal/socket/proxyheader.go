package socket

import (
	"io"
	"net"
	"net/netip"

	"github.com/pires/go-proxyproto"
)

// SendProxyHeader tells a target who its visitor is. For a visitor without an
// IP address, the header says that the address is unknown.
func SendProxyHeader(target io.Writer, version byte, source, destination netip.AddrPort) error {
	var from, to net.Addr
	if source.IsValid() && destination.IsValid() {
		from, to = net.TCPAddrFromAddrPort(source), net.TCPAddrFromAddrPort(destination)
	}
	_, err := proxyproto.HeaderProxyFromAddrs(version, from, to).WriteTo(target)
	return err
}
