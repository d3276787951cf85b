package socket

import (
	"context"
	"net"
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/route"
)

// DialLink connects to the first hop of a link. If ctx knows the IP address at which that
// last worked, it needs no resolver.
func DialLink(ctx context.Context, network Network, addr endpoint.Addr) (net.Conn, error) {
	n := route.Network{Resolve: network.Resolve, Dial: func(ctx context.Context, address string) (net.Conn, error) {
		to := addr
		if ip, err := netip.ParseAddrPort(address); err == nil {
			to.Host = ip.Addr().String()
		}
		return network.Dial(ctx, to, Plain)
	}}
	if addr.IsUnix() {
		n.Resolve = nil
	}
	return route.Dial(ctx, n, addr.String())
}
