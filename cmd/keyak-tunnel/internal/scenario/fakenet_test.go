package scenario

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// simulate runs test on a fake clock and a fake network.
func simulate(t *testing.T, test func(*rig, *fakeNet)) {
	t.Helper()
	// yamux pools its timers, and none may cross the bubble's wall.
	emptyPools := func() { runtime.GC(); runtime.GC() }
	emptyPools()
	defer emptyPools()
	synctest.Test(t, func(t *testing.T) {
		network := &fakeNet{listeners: make(map[endpoint.Addr]*fakeListener), names: make(map[string][]netip.Addr), nextPort: 40000}
		test(newRig(t, network), network)
	})
}

// A fakeNet is a socket.Network in memory. Its Plain connections are the links.
type fakeNet struct {
	mu        sync.Mutex
	listeners map[endpoint.Addr]*fakeListener
	udp       map[netip.AddrPort]*fakePacketConn
	names     map[string][]netip.Addr
	nextPort  uint16
	silent    []endpoint.Addr // where a dial gets no answer
	links     []*fakeConn
	path      testnet.Link                    // of new links
	balanced  map[endpoint.Addr]endpoint.Addr // where a dial leads instead
	mtu       int                             // unless it is zero, a longer write stops its direction of a link for good
	dials     []endpoint.Addr
	lookups   []string
}

func (n *fakeNet) with(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

func (n *fakeNet) setName(name string, ips ...string) {
	n.with(func() {
		n.names[name] = nil
		for _, ip := range ips {
			n.names[name] = append(n.names[name], netip.MustParseAddr(ip))
		}
	})
}

func (n *fakeNet) silence(addrs ...endpoint.Addr) { n.with(func() { n.silent = addrs }) }

// freezeLinks makes the present links drop everything, for good.
func (n *fakeNet) freezeLinks() {
	n.with(func() {
		for _, link := range n.links {
			link.Freeze(true)
		}
	})
}

// cutLinks closes the present links, as a proxy on the way does when it stops.
func (n *fakeNet) cutLinks() {
	n.with(func() {
		for _, link := range n.links {
			_ = link.Close()
		}
	})
}

// blackout lets nothing through to server, or lets it all through again.
func (n *fakeNet) blackout(server endpoint.Addr, on bool) {
	n.with(func() {
		if n.silent = nil; on {
			n.silent = []endpoint.Addr{server}
		}
		for _, link := range n.links {
			link.Freeze(on)
		}
	})
}

// balance makes new dials of front lead to back.
func (n *fakeNet) balance(front, back endpoint.Addr) {
	n.with(func() { n.balanced = map[endpoint.Addr]endpoint.Addr{front: back} })
}

func (n *fakeNet) timesDialled(addr endpoint.Addr) (count int) {
	n.with(func() {
		for _, a := range n.dials {
			if a == addr {
				count++
			}
		}
	})
	return count
}

// silentName is one for which the resolver never answers.
const silentName = "silent.test"

func (n *fakeNet) Resolve(ctx context.Context, name string) ([]netip.Addr, error) {
	if name == silentName {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lookups = append(n.lookups, name)
	if len(n.names[name]) == 0 {
		return nil, &net.DNSError{Name: name, Err: "no such host", Server: "resolver.test", IsNotFound: true}
	}
	return n.names[name], nil
}

func (n *fakeNet) Dial(ctx context.Context, addr endpoint.Addr, role socket.Role) (net.Conn, error) {
	if !addr.IP().IsValid() {
		ips, err := n.Resolve(ctx, addr.Host)
		if err != nil {
			return nil, err
		}
		addr.Host = ips[0].String()
	}
	n.mu.Lock()
	n.dials = append(n.dials, addr)
	ln, silent := n.listeners[cmp.Or(n.balanced[addr], addr)], slices.Contains(n.silent, addr)
	var path testnet.Link
	if role == socket.Plain {
		path = n.path
	}
	n.nextPort++
	from := tcpAddr(endpoint.Addr{Host: "192.0.2.7", Port: n.nextPort})
	n.mu.Unlock()
	if silent {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	if ln == nil {
		return nil, errno.ECONNREFUSED
	}
	a, b := testnet.Pipe(path)
	near := &fakeConn{Conn: a, local: from, remote: tcpAddr(addr)}
	far := &fakeConn{Conn: b, local: ln.Addr(), remote: from, peer: near}
	near.peer = far
	near.resets.Store(role == socket.Application)
	far.resets.Store(ln.role == socket.Application)
	if role == socket.Plain {
		n.with(func() { n.links, near.mtu, far.mtu = append(n.links, near), n.mtu, n.mtu })
	}
	select {
	case ln.conns <- far:
		return near, nil
	case <-ln.closed:
		return nil, errno.ECONNREFUSED
	}
}

func (n *fakeNet) Listen(addr endpoint.Addr, role socket.Role) (net.Listener, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if addr.Port == 0 {
		n.nextPort++
		addr.Port = n.nextPort
	}
	if n.listeners[addr] != nil {
		return nil, errno.EADDRINUSE
	}
	n.listeners[addr] = &fakeListener{net: n, addr: addr, role: role, conns: make(chan net.Conn), closed: make(chan struct{})}
	return n.listeners[addr], nil
}

func tcpAddr(a endpoint.Addr) net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(a.IP(), a.Port))
}

type fakeListener struct {
	net    *fakeNet
	addr   endpoint.Addr
	role   socket.Role
	conns  chan net.Conn
	closed chan struct{}
}

func (l *fakeListener) Addr() net.Addr { return tcpAddr(l.addr) }

func (l *fakeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *fakeListener) Close() error {
	l.net.with(func() {
		if l.net.listeners[l.addr] == l {
			delete(l.net.listeners, l.addr)
			close(l.closed)
		}
	})
	return nil
}

// A fakeConn adds addresses and a linger time of zero to a pipe.
type fakeConn struct {
	*testnet.Conn
	local, remote    net.Addr
	peer             *fakeConn
	resets, finished atomic.Bool
	mtu              int
	stuck            atomic.Bool
}

func (c *fakeConn) Write(p []byte) (int, error) {
	if c.stuck.Load() || c.mtu > 0 && len(p) > c.mtu {
		c.stuck.Store(true)
		return len(p), nil
	}
	return c.Conn.Write(p)
}

// Close tells the peer nothing if that would be stuck behind data.
func (c *fakeConn) Close() error {
	if c.stuck.Load() {
		c.Freeze(true)
	}
	return c.Conn.Close()
}

func (c *fakeConn) LocalAddr() net.Addr  { return c.local }
func (c *fakeConn) RemoteAddr() net.Addr { return c.remote }

func (c *fakeConn) SetLinger(seconds int) error {
	c.resets.Store(seconds == 0)
	return nil
}

func (c *fakeConn) CloseWrite() error {
	c.finished.Store(true)
	return c.Conn.CloseWrite()
}

func (c *fakeConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if errors.Is(err, io.EOF) && c.peer.resets.Load() && !c.peer.finished.Load() {
		err = errno.ECONNRESET
	}
	return n, err
}
