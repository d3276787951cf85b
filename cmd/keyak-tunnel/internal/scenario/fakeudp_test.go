package scenario

import (
	"bytes"
	"net"
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/errno"
)

// A fakePacketConn is a UDP socket of a fakeNet, on one IP address.
type fakePacketConn struct {
	net           *fakeNet
	local, remote netip.AddrPort // remote is set if it was dialled
	inbox         chan socket.Datagram
	closed        chan struct{}
}

func (n *fakeNet) DialUDP(addr netip.AddrPort) (socket.PacketConn, error) {
	return n.bindUDP(endpoint.Addr{Host: "192.0.2.7"}, addr)
}

func (n *fakeNet) ListenUDP(addr endpoint.Addr) (socket.PacketConn, error) {
	return n.bindUDP(addr, netip.AddrPort{})
}

func (n *fakeNet) bindUDP(addr endpoint.Addr, remote netip.AddrPort) (socket.PacketConn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if addr.Port == 0 {
		n.nextPort++
		addr.Port = n.nextPort
	}
	c := &fakePacketConn{n, netip.AddrPortFrom(addr.IP(), addr.Port), remote, make(chan socket.Datagram, 2048), make(chan struct{})}
	if n.udp[c.local] != nil {
		return nil, errno.EADDRINUSE
	}
	if n.udp == nil {
		n.udp = make(map[netip.AddrPort]*fakePacketConn)
	}
	n.udp[c.local] = c
	return c, nil
}

func (c *fakePacketConn) Addr() net.Addr { return net.UDPAddrFromAddrPort(c.local) }

func (c *fakePacketConn) Receive() (socket.Datagram, error) {
	select {
	case d := <-c.inbox:
		return d, nil
	case <-c.closed:
		return socket.Datagram{}, net.ErrClosed
	}
}

func (c *fakePacketConn) Send(d socket.Datagram) error {
	if c.remote.IsValid() {
		d.Remote = c.remote
	}
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	if c.net.udp[c.local] != c {
		return net.ErrClosed
	}
	if to := c.net.udp[d.Remote]; to != nil && (!to.remote.IsValid() || to.remote == c.local) {
		select {
		case to.inbox <- socket.Datagram{Data: bytes.Clone(d.Data), Remote: c.local, Local: d.Remote.Addr()}:
		default:
		}
	}
	return nil
}

func (c *fakePacketConn) Close() error {
	c.net.with(func() {
		if c.net.udp[c.local] == c {
			delete(c.net.udp, c.local)
			close(c.closed)
		}
	})
	return nil
}
