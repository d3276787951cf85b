package channel

import (
	"context"
	"net"
	"net/netip"
	"strings"

	"github.com/keyaknet/keyaknet/internal/route"
)

// Dial connects to addr and completes the handshake. If it returns no error,
// the server has accepted us.
func Dial(network, addr string, cfg *Config) (*Conn, error) {
	return DialContext(context.Background(), network, addr, cfg)
}

// DialContext is like Dial, and gives up if ctx ends first. The connection
// outlives ctx.
func DialContext(ctx context.Context, network, addr string, cfg *Config) (*Conn, error) {
	return (&Dialer{Config: cfg}).dial(ctx, network, addr)
}

// A Dialer makes secure connections.
type Dialer struct {
	// NetDialer makes the transport; nil means the zero Dialer. Its Timeout and
	// Deadline cover the handshake too.
	NetDialer *net.Dialer

	// Config is the client's configuration.
	Config *Config
}

// Dial is DialContext with a background context.
func (d *Dialer) Dial(network, addr string) (net.Conn, error) {
	return d.DialContext(context.Background(), network, addr)
}

// DialContext connects to addr and completes the handshake, unless ctx ends
// first. The connection is a [*Conn], and outlives ctx.
func (d *Dialer) DialContext(ctx context.Context, network, addr string) (net.Conn, error) {
	conn, err := d.dial(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

func (d *Dialer) dial(ctx context.Context, network, addr string) (*Conn, error) {
	if err := d.Config.check(true); err != nil {
		return nil, err
	}
	netDialer := d.NetDialer
	if netDialer == nil {
		netDialer = new(net.Dialer)
	}
	var cancel context.CancelFunc
	if netDialer.Timeout != 0 {
		ctx, cancel = context.WithTimeout(ctx, netDialer.Timeout)
		defer cancel()
	}
	if !netDialer.Deadline.IsZero() {
		ctx, cancel = context.WithDeadline(ctx, netDialer.Deadline)
		defer cancel()
	}
	transport, err := route.Dial(ctx, networkOf(netDialer, network), addr)
	if err != nil {
		return nil, err
	}
	conn := Client(transport, d.Config)
	if err := conn.HandshakeContext(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

func networkOf(d *net.Dialer, network string) route.Network {
	n := route.Network{Dial: func(ctx context.Context, addr string) (net.Conn, error) { return d.DialContext(ctx, network, addr) }}
	if family, isTCP := strings.CutPrefix(network, "tcp"); isTCP {
		n.Resolve = func(ctx context.Context, name string) ([]netip.Addr, error) {
			return d.Resolver.LookupNetIP(ctx, "ip"+family, name)
		}
	}
	return n
}
