package wan

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"sync/atomic"
)

// A Host is one end of a network. It has a loopback of its own, on which every
// port is free at first.
type Host struct {
	namespace *os.File
	device    *os.File // the far side of its TUN device
	addr      atomic.Pointer[netip.Addr]

	congestion string // what its routes give a new connection, if not the machine's own
}

// Addr returns the address at which the other host reaches h.
func (h *Host) Addr() netip.Addr { return *h.addr.Load() }

// Command is exec.Command for a program that runs on h. It goes through nsenter,
// which becomes the program, so signals reach the program itself.
func (h *Host) Command(name string, args ...string) *exec.Cmd {
	enter := fmt.Sprintf("--net=/proc/%d/fd/%d", os.Getpid(), h.namespace.Fd())
	return exec.Command("nsenter", append([]string{enter, "--", name}, args...)...)
}

// Listen is net.Listen on h.
func (h *Host) Listen(network, address string) (l net.Listener, err error) {
	err = h.Do(func() (err error) {
		l, err = net.Listen(network, address)
		return err
	})
	return l, err
}

// DialContext connects from h. The address must be an IP address and a port:
// for a name, package net would open sockets on other threads, outside h.
func (h *Host) DialContext(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, fmt.Errorf("wan: %q is not an IP address and a port", address)
	}
	err = h.Do(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Dial is DialContext with no deadline.
func (h *Host) Dial(network, address string) (net.Conn, error) {
	return h.DialContext(context.Background(), network, address)
}

// Sysctl sets one of h's own settings, such as "ipv4/tcp_wmem". The name is a
// path below /proc/sys/net, of which each namespace has its own copy.
func (h *Host) Sysctl(name, value string) error {
	return h.Do(func() error {
		root, err := os.OpenRoot("/proc/sys/net")
		if err != nil {
			return err
		}
		return errors.Join(root.WriteFile(name, []byte(value), 0), root.Close())
	})
}

func (h *Host) close() { _, _ = h.device.Close(), h.namespace.Close() }
