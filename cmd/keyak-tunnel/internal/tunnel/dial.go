package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/policy"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

const (
	// addressStagger is the head start of each address of a name (RFC 8305).
	addressStagger = 250 * time.Millisecond
	maxAddresses   = 16
)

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
	winner, errs := race(ctx, addrs, addressStagger,
		func(ctx context.Context, a endpoint.Addr) (reached, error) {
			conn, err := network.Dial(ctx, a, socket.Application)
			return reached{conn, a.IP()}, err
		},
		func(loser reached) { loser.conn.Close() })
	if errs != nil {
		return nil, netip.Addr{}, dialRefusal(target, errs[0])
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
		return nil, dialRefusal(target, err)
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

// dialRefusal tells the peer what kind of failure err is. Its particulars, such
// as the addresses of resolvers, stay in this end's log.
func dialRefusal(target endpoint.Addr, err error) error {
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

// dialFor runs dial under a time limit, and for as long as stream waits for it.
func dialFor(ctx context.Context, stream *mux.Stream, limit time.Duration, dial func(context.Context) error) error {
	ctx, release := whileOpen(ctx, stream)
	defer release()
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := dial(limited)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// race tries the candidates in order, each when the one before has failed or
// had its head start. It returns the first success and discards later ones, or
// else returns every candidate's error. There is at least one candidate.
func race[C, T any](ctx context.Context, candidates []C, stagger time.Duration, try func(context.Context, C) (T, error), discard func(T)) (winner T, errs []error) {
	type outcome struct {
		index int
		value T
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan outcome)
	errs = make([]error, len(candidates))
	for started, running := 0, 0; ; {
		var next <-chan time.Time
		if errs != nil && started < len(candidates) {
			go func(i int) {
				value, err := try(ctx, candidates[i])
				outcomes <- outcome{i, value, err}
			}(started)
			started, running, next = started+1, running+1, time.After(stagger)
		}
		if running == 0 {
			return winner, errs
		}
		select {
		case <-next:
		case o := <-outcomes:
			running--
			switch {
			case o.err == nil && errs != nil:
				winner, errs = o.value, nil
				cancel()
			case o.err == nil:
				discard(o.value)
			case errs != nil:
				errs[o.index] = o.err
			}
		}
	}
}
