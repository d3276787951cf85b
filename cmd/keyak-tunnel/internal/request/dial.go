package request

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// DialRefusal tells the peer what kind of failure err is. Its particulars, such
// as the addresses of resolvers, stay in this end's log.
func DialRefusal(target endpoint.Addr, err error) error {
	status, what := wire.Unreachable, "cannot be reached"
	netErr, isNet := errors.AsType[net.Error](err)
	_, isDNS := errors.AsType[*net.DNSError](err)
	switch {
	case socket.IsRefused(err):
		status, what = wire.Refused, "refused the connection"
	case isDNS || err == nil:
		what = "cannot be resolved"
	case isNet && netErr.Timeout():
		what = "did not answer within connect_timeout"
	}
	refusal := wire.Refuse(status, "the target %v %s", target, what)
	if err == nil {
		return refusal
	}
	return fmt.Errorf("%w (%w)", refusal, err)
}

// DialUDP returns a socket to target at one of ips, and which. Nothing tells whether an
// address works, so it takes the first that has a route, and tries IPv4 before IPv6:
// a service that listens on only one of them is nearly always on that.
func DialUDP(network socket.Network, target endpoint.Addr, ips []netip.Addr) (socket.PacketConn, netip.Addr, error) {
	var failure error
	for _, v4 := range []bool{true, false} {
		for _, ip := range ips {
			if ip = ip.Unmap(); ip.Is4() != v4 {
				continue
			}
			conn, err := network.DialUDP(netip.AddrPortFrom(ip, target.Port))
			if err == nil {
				return conn, ip, nil
			}
			failure = cmp.Or(failure, err)
		}
	}
	return nil, netip.Addr{}, DialRefusal(target, failure)
}

// Dial runs dial under a time limit, and for as long as stream waits for it, so that
// no work goes on for a peer that has stopped waiting.
func Dial(ctx context.Context, stream *mux.Stream, limit time.Duration, dial func(context.Context) error) error {
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	defer context.AfterFunc(stream.Context(), cancel)()
	if err := dial(limited); err != nil {
		return cmp.Or(context.Cause(ctx), context.Cause(stream.Context()), err)
	}
	return nil
}
