package request

import (
	"cmp"
	"context"
	"net/netip"
	"slices"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// A Finder returns the addresses at which a target may be reached now, or the refusal.
type Finder func(context.Context) ([]netip.Addr, error)

// FindAny returns the Finder for a target to which no rule applies.
func FindAny(network socket.Network, target endpoint.Addr) Finder {
	return func(ctx context.Context) ([]netip.Addr, error) {
		if ip := target.IP(); ip.IsValid() {
			return []netip.Addr{ip}, nil
		}
		ips, err := network.Resolve(ctx, target.Host)
		if err != nil {
			return nil, DialRefusal(target, err)
		}
		return ips, nil
	}
}

// A UDPTarget is a flow's socket to its target.
type UDPTarget struct {
	socket.PacketConn
	Dialled netip.AddrPort

	network socket.Network
	find    Finder
}

// DialUDP returns a socket to target, at one of the addresses that find gives.
func DialUDP(ctx context.Context, network socket.Network, target endpoint.Addr, find Finder) (*UDPTarget, error) {
	ips, err := find(ctx)
	if err != nil {
		return nil, err
	}
	conn, dialled, err := dialFirst(network, inOrderForUDP(ips), target.Port)
	if conn == nil {
		return nil, DialRefusal(target, err)
	}
	return &UDPTarget{conn, dialled, network, find}, nil
}

// Moved reports whether a new socket would have another source address, or would have to go
// to another of the target's addresses. It is false while no new socket can be made.
func (t *UDPTarget) Moved(ctx context.Context) bool {
	ips, err := t.find(ctx)
	if err != nil {
		return false
	}
	// A name's addresses may come in any order, so the present one is kept while it is among them.
	if ips = inOrderForUDP(ips); slices.Contains(ips, t.Dialled.Addr()) {
		ips = slices.Insert(ips, 0, t.Dialled.Addr())
	}
	probe, dialled, _ := dialFirst(t.network, ips, t.Dialled.Port())
	if probe == nil {
		return false
	}
	defer func() { _ = probe.Close() }()
	return dialled != t.Dialled || socket.AddrPort(probe.Addr()).Addr() != socket.AddrPort(t.Addr()).Addr()
}

// inOrderForUDP puts IPv4 first. Nothing tells whether an address works, and a service
// that listens on only one family is nearly always on that.
func inOrderForUDP(ips []netip.Addr) []netip.Addr {
	ordered := make([]netip.Addr, len(ips))
	for i, ip := range ips {
		ordered[i] = ip.Unmap()
	}
	slices.SortStableFunc(ordered, func(a, b netip.Addr) int { return cmp.Compare(a.BitLen(), b.BitLen()) })
	return ordered
}

// dialFirst returns a socket to the first of ips that has a route, or nil and the first error.
func dialFirst(network socket.Network, ips []netip.Addr, port uint16) (_ socket.PacketConn, _ netip.AddrPort, failure error) {
	for _, ip := range ips {
		addr := netip.AddrPortFrom(ip, port)
		conn, err := network.DialUDP(addr)
		if err == nil {
			return conn, addr, nil
		}
		failure = cmp.Or(failure, err)
	}
	return nil, netip.AddrPort{}, failure
}
