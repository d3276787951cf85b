package socket

import (
	"net"
	"net/netip"
	"sync/atomic"
	"time"
)

// A targetConn is a dialled UDP socket. It gives way when the process runs short of sockets.
type targetConn struct {
	*udpConn
	lastUsed atomic.Int64 // in nanoseconds since began
	evicted  atomic.Bool
}

var began = time.Now()

// DialUDP returns a socket that exchanges datagrams with addr alone.
func (System) DialUDP(addr netip.AddrPort) (PacketConn, error) {
	conn, err := withRoom(func() (*net.UDPConn, error) { return net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addr)) })
	if err != nil {
		return nil, err
	}
	c := &targetConn{udpConn: newUDPConn(conn)}
	c.use()
	evictable.add(c)
	return c, nil
}

func (c *targetConn) use() { c.lastUsed.Store(int64(time.Since(began))) }

func (c *targetConn) Receive() (Datagram, error) {
	d, err := c.udpConn.Receive()
	if err != nil && c.evicted.Load() {
		return d, ErrEvicted
	}
	c.use()
	return d, err
}

func (c *targetConn) Send(d Datagram) error {
	c.use()
	_, err := c.conn.Write(d.Data)
	if err != nil {
		// The ICMP error for an earlier datagram fails one write, which sends nothing.
		_, err = c.conn.Write(d.Data)
	}
	return err
}

func (c *targetConn) Close() error {
	defer evictable.remove(c) // last, so that whoever finds nothing to evict finds the descriptor free
	return c.udpConn.Close()
}
