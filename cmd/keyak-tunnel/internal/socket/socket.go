// Package socket opens and closes the operating system's sockets so that an
// application can tell a finished connection from a cut one.
package socket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/errno"
)

// A Role says what is at the other end of a socket.
type Role uint8

const (
	// Plain sockets close in the usual way. They carry the tunnel's own
	// link, which authenticates its end.
	Plain Role = iota

	// Application sockets are born with a linger time of zero. However one
	// is closed, even by the kernel after SIGKILL, TCP sends a reset; only
	// Finish ends it cleanly. They send no keep-alive probes until KeepAlive.
	Application
)

// A Network makes connections. Tests supply one that runs on a fake clock.
type Network interface {
	Dial(ctx context.Context, addr endpoint.Addr, role Role) (net.Conn, error)
	Listen(addr endpoint.Addr, role Role) (net.Listener, error)
	Resolve(ctx context.Context, name string) ([]netip.Addr, error)

	DialUDP(addr netip.AddrPort) (PacketConn, error)
	ListenUDP(addr endpoint.Addr) (PacketConn, error)
}

// A Listener is a [net.Listener] or a [PacketConn].
type Listener interface {
	Addr() net.Addr
	Close() error
}

// System is the machine's own Network. It caches no name.
type System struct {
	Resolver *net.Resolver // nil means the default
}

// Resolve looks up the addresses of name.
func (s System) Resolve(ctx context.Context, name string) ([]netip.Addr, error) {
	return s.Resolver.LookupNetIP(ctx, "ip", name)
}

// Dial connects to addr.
func (s System) Dial(ctx context.Context, addr endpoint.Addr, role Role) (net.Conn, error) {
	d := net.Dialer{Resolver: s.Resolver}
	if addr.IsUnix() {
		return withRoom(func() (net.Conn, error) { return dialUnix(ctx, addr.Path) })
	}
	if role == Application {
		d.Control, d.KeepAlive = control(resetOnClose), -1
	}
	return withRoom(func() (net.Conn, error) { return d.DialContext(ctx, "tcp", addr.String()) })
}

// dialUnix waits while the listener's queue is full, as a TCP dial does by itself.
func dialUnix(ctx context.Context, path string) (net.Conn, error) {
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
		if !errors.Is(err, errno.EAGAIN) {
			return conn, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done(): // the next dial says so
		}
	}
}

// Listen binds addr and nothing wider: 0.0.0.0 is IPv4 alone, :: is IPv6 alone,
// and localhost is its primary address.
func (System) Listen(addr endpoint.Addr, role Role) (net.Listener, error) {
	ln, err := withRoom(func() (net.Listener, error) { return listen(addr.Primary(), role) })
	if err != nil {
		return nil, err
	}
	return roomyListener{ln}, nil
}

func listen(addr endpoint.Addr, role Role) (net.Listener, error) {
	if addr.IsUnix() {
		return listenUnix(addr.Path)
	}
	var lc net.ListenConfig
	lc.SetMultipathTCP(false) // its resets and queue sizes are not TCP's
	if role == Application {
		lc.Control = control(resetOnClose) // accepted sockets inherit it
		lc.KeepAlive = -1
	}
	network, address, err := bindArguments("tcp", addr)
	if err != nil {
		return nil, err
	}
	return lc.Listen(context.Background(), network, address)
}

// bindArguments returns what package net needs to bind addr and nothing wider.
func bindArguments(protocol string, addr endpoint.Addr) (network, address string, err error) {
	ip := addr.IP()
	switch {
	case ip.Is4():
		protocol += "4"
	case ip.Is6():
		protocol += "6"
	case addr.Host == endpoint.AllInterfaces:
		return protocol, ":" + strconv.Itoa(int(addr.Port)), nil
	}
	return protocol, addr.Bare(), endpoint.CheckListenIP(ip) // ip may come from a name, which no parser saw
}

// listenUnix makes a socket that only its owner may use.
func listenUnix(path string) (net.Listener, error) {
	if err := removeStale(path); err != nil {
		return nil, err
	}
	lc := net.ListenConfig{Control: control(restrictBeforeBind)}
	ln, err := lc.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		ln.Close()
		return nil, err
	}
	return ln, nil
}

// SetMode gives the Unix socket at addr its permissions. For a TCP address it
// does nothing.
func SetMode(addr endpoint.Addr, mode fs.FileMode) error {
	if !addr.IsUnix() {
		return nil
	}
	// Chmod would follow a symbolic link that has taken the socket's place.
	if info, err := os.Lstat(addr.Path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s is no longer a socket", addr.Path)
	}
	return os.Chmod(addr.Path, mode)
}

// removeStale removes path only if it is a socket that nobody listens on.
func removeStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil // nothing is there, or bind will say what is wrong
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket: remove it or choose another path", path)
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if err == nil {
		conn.Close()
	}
	if IsRefused(err) {
		return os.Remove(path)
	}
	return nil
}

func control(set func(fd uintptr) error) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) error { return onDescriptor(raw, set) }
}

func onDescriptor(raw syscall.RawConn, f func(fd uintptr) error) error {
	var inner error
	outer := raw.Control(func(fd uintptr) { inner = f(fd) })
	return errors.Join(outer, inner)
}

// inspect runs f on the descriptor of a TCP connection, and on nothing else.
func inspect(conn net.Conn, f func(fd uintptr) error) error {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	return onDescriptor(raw, f)
}

// KeepAlive has TCP probe an Application socket that is idle, at package net's
// usual times. It takes four system calls, which a short connection is spared.
func KeepAlive(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true}) // package net ignores a failure too
	}
}

// Finish closes an Application socket cleanly. The kernel goes on delivering
// what was written, even after this process has exited.
func Finish(conn net.Conn) {
	if tcp, ok := conn.(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(-1) // on failure the application gets a reset, the safe side
	}
	conn.Close()
}

// CloseWrite half-closes a connection that came from a Network.
func CloseWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// CloseOutput ends standard output. If that is a socket, standard input may be
// the same one and would keep it open, so it is shut down first.
func CloseOutput(f *os.File) error {
	if raw, err := f.SyscallConn(); err == nil {
		_ = raw.Control(shutDownWrite)
	}
	return f.Close()
}

// Bound returns the primary address that ln was asked for, with the port that it got.
func Bound(asked endpoint.Addr, ln Listener) endpoint.Addr {
	asked.Port = AddrPort(ln.Addr()).Port()
	return asked.Primary()
}

// Connected reports false for a TCP connection that has wholly ended, by a
// reset or otherwise.
func Connected(conn net.Conn) bool { return inspect(conn, hasPeer) == nil }

// HungUp reports whether nothing can be written to a socket or pipe any more,
// without writing to it. cause is the socket's pending error, if it has one. The
// kernel reports that once, so a later read gets what looks like an orderly end.
func HungUp(conn syscall.Conn) (dead bool, cause error) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if dead = hungUp(fd); dead {
				cause = takeError(fd)
			}
		})
	}
	return dead, cause
}

// Undelivered returns how many written bytes a live TCP connection has not had
// acknowledged. Where the system cannot tell, it returns 0.
func Undelivered(conn net.Conn) (n int) {
	_ = inspect(conn, func(fd uintptr) error {
		if hasPeer(fd) == nil {
			n = sendQueue(fd)
		}
		return nil
	})
	return n
}

// IsRefused reports whether a dial failed because nothing listens there.
func IsRefused(err error) bool { return errors.Is(err, errno.ECONNREFUSED) }

// IsInUse reports whether a listen failed because something else listens there.
func IsInUse(err error) bool { return errors.Is(err, errno.EADDRINUSE) }

// AddrPort returns a as an IP address and port, invalid unless a is TCP or UDP.
func AddrPort(a net.Addr) netip.AddrPort {
	if ip, ok := a.(interface{ AddrPort() netip.AddrPort }); ok {
		return unmap(ip.AddrPort())
	}
	return netip.AddrPort{}
}

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// Accept passes each connection of ln to handle until ln is closed. Any other
// error, such as running out of descriptors, only slows it down; stalled hears
// the first of each run.
func Accept(ln net.Listener, handle func(net.Conn), stalled func(error)) {
	const firstPause, longestPause = 5 * time.Millisecond, 250 * time.Millisecond
	var pause time.Duration
	for {
		conn, err := ln.Accept()
		switch {
		case err == nil:
			pause = 0
			handle(conn)
			continue
		case errors.Is(err, net.ErrClosed):
			return
		case pause == 0:
			stalled(err)
		}
		pause = min(max(2*pause, firstPause), longestPause)
		time.Sleep(pause)
	}
}
