package socket

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/bufpool"
)

const (
	// receiveSize exceeds the largest datagram of IPv4 and of IPv6, so that none
	// is cut short.
	receiveSize = 64 << 10

	// The kernel's buffers are asked to hold a burst, and the largest datagram,
	// which by default they do not on macOS.
	kernelReadBuffer  = 1 << 20
	kernelWriteBuffer = 256 << 10

	// After failuresBeforePause errors in a row, Receive pauses after each.
	failuresBeforePause = 100
	failurePause        = time.Millisecond
)

// A Datagram is one UDP message.
type Datagram struct {
	Data   []byte
	Remote netip.AddrPort // who sent it, or is to get it
	Local  netip.Addr     // where it arrived, or is to leave from
}

// A PacketConn is a UDP socket. One that was dialled hears only from its target,
// and ignores the addresses in what it is given to send.
type PacketConn interface {
	Listener

	// Receive returns the next datagram, which is the caller's to keep. It fails
	// only once the socket is closed: an ICMP error, for one, is passed over.
	// One goroutine calls it at a time.
	Receive() (Datagram, error)

	Send(Datagram) error
}

type udpConn struct {
	conn    *net.UDPConn
	raw     syscall.RawConn
	local   netip.Addr
	dialled bool
	control []byte // for the destination of a datagram; nil unless bound to a wildcard
}

func newUDPConn(conn *net.UDPConn) *udpConn {
	// The system may grant less, which only makes it drop sooner.
	_ = conn.SetReadBuffer(kernelReadBuffer)
	_ = conn.SetWriteBuffer(kernelWriteBuffer)
	raw, _ := conn.SyscallConn() // it fails only for a nil conn
	return &udpConn{conn: conn, raw: raw, local: AddrPort(conn.LocalAddr()).Addr()}
}

// DialUDP returns a socket that exchanges datagrams with addr alone.
func (System) DialUDP(addr netip.AddrPort) (PacketConn, error) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return nil, err
	}
	c := newUDPConn(conn)
	c.dialled = true
	return c, nil
}

// ListenUDP binds addr as Listen does.
func (System) ListenUDP(addr endpoint.Addr) (PacketConn, error) {
	network, address := bindArguments("udp", addr.Primary())
	conn, err := new(net.ListenConfig).ListenPacket(context.Background(), network, address)
	if err != nil {
		return nil, err
	}
	c := newUDPConn(conn.(*net.UDPConn))
	// Windows cannot tell the destination, so there the route chooses a reply's source.
	switch {
	case !c.local.IsUnspecified():
	case c.local.Is4() && ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true) == nil:
		c.control = ipv4.NewControlMessage(ipv4.FlagDst)
	case c.local.Is6() && ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true) == nil:
		c.control = ipv6.NewControlMessage(ipv6.FlagDst)
	}
	return c, nil
}

func (c *udpConn) Addr() net.Addr { return c.conn.LocalAddr() }
func (c *udpConn) Close() error   { return c.conn.Close() }

func (c *udpConn) Receive() (Datagram, error) {
	for failures := 0; ; failures++ {
		d, err := c.receive()
		if err == nil || errors.Is(err, net.ErrClosed) {
			return d, err
		}
		if failures >= failuresBeforePause {
			time.Sleep(failurePause)
		}
	}
}

// receive borrows its buffer only when there is something to read, since most of
// a DNS forward's thousands of sockets never hear anything again.
func (c *udpConn) receive() (Datagram, error) {
	if err := c.raw.Read(hasDatagram); err != nil {
		return Datagram{}, err
	}
	buf := bufpool.Get(receiveSize)
	defer buf.Release()
	n, controlSize, _, from, err := c.conn.ReadMsgUDPAddrPort(buf.B, c.control)
	if err != nil {
		return Datagram{}, err
	}
	return Datagram{Data: bytes.Clone(buf.B[:n]), Remote: unmap(from), Local: c.destination(c.control[:controlSize])}, nil
}

func (c *udpConn) destination(control []byte) netip.Addr {
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	var dst net.IP
	switch {
	case len(control) == 0:
	case c.local.Is4() && v4.Parse(control) == nil:
		dst = v4.Dst
	case c.local.Is6() && v6.Parse(control) == nil:
		dst = v6.Dst
	}
	if ip, ok := netip.AddrFromSlice(dst); ok {
		return ip.Unmap()
	}
	return c.local
}

func (c *udpConn) Send(d Datagram) error {
	if c.dialled {
		_, err := c.conn.Write(d.Data)
		if err != nil {
			// The ICMP error for an earlier datagram fails one write, which sends nothing.
			_, err = c.conn.Write(d.Data)
		}
		return err
	}
	if c.control == nil {
		_, err := c.conn.WriteToUDPAddrPort(d.Data, d.Remote)
		return err
	}
	// An IPv4 source takes IPv4's message, even on a socket of both families.
	var source []byte
	if d.Local.Is4() {
		source = (&ipv4.ControlMessage{Src: d.Local.AsSlice()}).Marshal()
	} else {
		source = (&ipv6.ControlMessage{Src: d.Local.AsSlice()}).Marshal()
	}
	_, _, err := c.conn.WriteMsgUDPAddrPort(d.Data, source, d.Remote)
	return err
}
