package socket

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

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

	// Local is where it arrived, or is to leave from. For a broadcast on Linux, that is the
	// host's own address on that network. Where IPv6 needs an interface, the zone is its index.
	Local netip.Addr
}

// A PacketConn is a UDP socket. One that was dialled hears only from its target,
// and ignores the addresses in what it is given to send.
type PacketConn interface {
	Listener

	// Receive returns the next datagram, which is the caller's to keep. It fails
	// only once the socket is closed, or with ErrEvicted: an ICMP error is passed over.
	// One goroutine calls it at a time.
	Receive() (Datagram, error)

	Send(Datagram) error
}

type udpConn struct {
	conn  *net.UDPConn
	raw   syscall.RawConn
	local netip.Addr
	info  []byte // room for what says where a datagram arrived; nil unless bound to a wildcard
}

func newUDPConn(conn *net.UDPConn) *udpConn {
	// The system may grant less, which only makes it drop sooner.
	_ = conn.SetReadBuffer(kernelReadBuffer)
	_ = conn.SetWriteBuffer(kernelWriteBuffer)
	raw, _ := conn.SyscallConn() // it fails only for a nil conn
	return &udpConn{conn: conn, raw: raw, local: AddrPort(conn.LocalAddr()).Addr()}
}

// ListenUDP binds addr as Listen does.
func (System) ListenUDP(addr endpoint.Addr) (PacketConn, error) {
	network, address, err := bindArguments("udp", addr.Primary())
	if err != nil {
		return nil, err
	}
	conn, err := withRoom(func() (net.PacketConn, error) {
		return new(net.ListenConfig).ListenPacket(context.Background(), network, address)
	})
	if err != nil {
		return nil, err
	}
	c := newUDPConn(conn.(*net.UDPConn))
	if c.local.IsUnspecified() {
		c.info = askForPacketInfo(c.conn, c.local.Is6())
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
	n, infoSize, _, from, err := c.conn.ReadMsgUDPAddrPort(buf.B, c.info)
	if err != nil {
		return Datagram{}, err
	}
	return Datagram{Data: bytes.Clone(buf.B[:n]), Remote: unmap(from), Local: cmp.Or(arrivedAt(c.info[:infoSize]), c.local)}, nil
}

func (c *udpConn) Send(d Datagram) error {
	if c.info != nil {
		if _, _, err := c.conn.WriteMsgUDPAddrPort(d.Data, leaveFrom(d.Local), d.Remote); err == nil || !localMayBeBroadcast {
			return err
		}
	}
	_, err := c.conn.WriteToUDPAddrPort(d.Data, d.Remote) // the route chooses the source
	return err
}
