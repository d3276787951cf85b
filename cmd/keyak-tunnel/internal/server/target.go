package server

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/policy"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/timing"
)

const (
	// addressStagger is the head start of each address of a name (RFC 8305).
	addressStagger = 250 * time.Millisecond
	maxAddresses   = 16
)

// rulesFor returns what picks the rules of a peer that count for target. The control
// socket trusts whoever connects as the server's user, as the server would for the peer,
// so a pattern that covers its folder must not lead to it.
func (c *connector) rulesFor(target endpoint.Addr) func(*config.Peer) policy.Rules {
	if target.IsUnix() && sameFile(target.Path, c.controlPath) {
		return func(p *config.Peer) policy.Rules { return p.Allow.WithoutSocketPatterns() }
	}
	return func(p *config.Peer) policy.Rules { return p.Allow }
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}

// dialTarget connects to target if rules allow it, and returns the IP address
// that it reached. It resolves a name itself and dials the result, so that no
// second answer can differ from the one that was checked.
func dialTarget(ctx context.Context, network socket.Network, rules policy.Rules, target endpoint.Addr) (net.Conn, netip.Addr, error) {
	addrs, err := allowedAddresses(ctx, network, rules, target)
	if err != nil {
		return nil, netip.Addr{}, err
	}
	type reached struct {
		conn net.Conn
		ip   netip.Addr
	}
	winner, errs := timing.Race(ctx, addrs, addressStagger,
		func(ctx context.Context, a endpoint.Addr) (reached, error) {
			conn, err := network.Dial(ctx, a, socket.Application)
			return reached{conn, a.IP()}, err
		},
		func(loser reached) { loser.conn.Close() })
	if errs != nil {
		return nil, netip.Addr{}, request.DialRefusal(target, errs[0])
	}
	return winner.conn, winner.ip, nil
}

func allowedAddresses(ctx context.Context, network socket.Network, rules policy.Rules, target endpoint.Addr) ([]endpoint.Addr, error) {
	outright := rules.AllowTarget(target, target.IP())
	switch {
	case outright && (target.IsUnix() || target.IP().IsValid()):
		return []endpoint.Addr{target}, nil
	case !outright && !rules.WorthResolving(target):
		return nil, denyTarget(target)
	}
	ips, err := network.Resolve(ctx, target.Host)
	var addrs []endpoint.Addr
	for _, ip := range ips {
		if rules.AllowTarget(target, ip) && len(addrs) < maxAddresses {
			addrs = append(addrs, endpoint.Addr{Host: ip.Unmap().String(), Port: target.Port})
		}
	}
	switch {
	case len(addrs) > 0:
		return addrs, nil
	case outright:
		return nil, request.DialRefusal(target, err)
	case err != nil:
		// The peer gets one answer either way, and so cannot list our names.
		return nil, fmt.Errorf("%w (%w)", denyTarget(target), err)
	}
	return nil, fmt.Errorf("%w (it resolves to %v)", denyTarget(target), ips)
}

func denyTarget(target endpoint.Addr) error {
	return fmt.Errorf("%w; to allow it, add --allow %[2]v, or add %[2]v to the peer's allow list",
		wire.Refuse(wire.Denied, "the server does not allow connecting to %v", target), target)
}
