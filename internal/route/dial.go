package route

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/keyaknet/keyaknet/internal/timing"
)

// addressStagger is the head start of each of a name's addresses over the next.
const addressStagger = 500 * time.Millisecond

// A Network finds and dials a host. Addresses are as for [net.Dial].
type Network struct {
	Resolve func(ctx context.Context, name string) ([]netip.Addr, error)
	Dial    func(ctx context.Context, address string) (net.Conn, error)
}

// Dial connects to host, which is a name or an IP address with a port. If the attempt of ctx
// knows where that last led, it goes there, and so needs no resolver. Otherwise it tries a
// name's addresses side by side, since package net would wait long for a replica that is dead.
func Dial(ctx context.Context, network Network, host string) (conn net.Conn, err error) {
	a := FromContext(ctx)
	if a == nil {
		return network.Dial(ctx, host)
	}
	var addr string
	if host == a.route.Host && a.route.Addr != "" {
		addr = a.route.Addr
		conn, err = network.Dial(ctx, addr)
	} else {
		conn, err = network.dialAny(ctx, host)
	}
	if err == nil {
		addr = conn.RemoteAddr().String()
	}
	a.Note(func(r *Route) { r.Host, r.Addr = host, addr })
	return conn, err
}

func (n Network) dialAny(ctx context.Context, host string) (net.Conn, error) {
	name, port, err := net.SplitHostPort(host)
	if _, notIP := netip.ParseAddr(name); n.Resolve == nil || err != nil || name == "" || notIP == nil {
		return n.Dial(ctx, host)
	}
	ips, err := n.Resolve(ctx, name)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: err}
	}
	// If the first family has no route, the other should not wait for all of its addresses.
	if i := slices.IndexFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is4() != ips[0].Unmap().Is4() }); i > 1 {
		ips = slices.Concat(ips[:1], ips[i:i+1], ips[1:i], ips[i+1:])
	}
	conn, errs := timing.Race(ctx, ips, addressStagger, func(ctx context.Context, ip netip.Addr) (net.Conn, error) {
		return n.Dial(ctx, net.JoinHostPort(ip.Unmap().String(), port))
	}, func(loser net.Conn) { loser.Close() })
	if errs != nil {
		return nil, errs[0]
	}
	return conn, nil
}
