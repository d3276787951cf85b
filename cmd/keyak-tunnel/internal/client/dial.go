package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/route"
	"github.com/keyaknet/keyaknet/internal/timing"
	"github.com/keyaknet/keyaknet/mux"
)

// serverStagger is the head start of each server over the next in the list.
const serverStagger = time.Second

// A LinkError means that no server gave a link.
type LinkError struct {
	causes []error // each names its server
}

func (e *LinkError) Error() string {
	texts := make([]string, len(e.causes))
	for i, err := range e.causes {
		texts[i] = err.Error()
	}
	return strings.Join(texts, "; ")
}

// Is makes the error match [link.ErrNoLink].
func (*LinkError) Is(target error) bool { return target == link.ErrNoLink }

// Keys reports whether a server was reached, and the keys were the trouble.
func (e *LinkError) Keys() bool {
	return slices.ContainsFunc(e.causes, func(err error) bool { return link.Reason(err) == link.ReasonKeys })
}

// A dialler makes links.
type dialler struct {
	network socket.Network
	log     *zap.Logger
	version string
	config  func() *config.Client // the one in force, for as long as a link redials
	group   wire.Group            // tells a server which links are one client's; may be zero
	spare   bool                  // its links are ones that the client can do without
}

func newDialler(config func() *config.Client, network socket.Network, reporter *report.Reporter) dialler {
	return dialler{network: network, log: reporter.Log, version: reporter.Version, config: config}
}

// asAddition returns d for a link beside another.
func (d dialler) asAddition() dialler {
	d.spare = d.config().Links == 0
	return d
}

// fixed stands for settings that no reload changes.
func fixed(cfg *config.Client) func() *config.Client { return func() *config.Client { return cfg } }

// dialAny returns a link to the first of the servers that gives one. Its error is a
// [*LinkError].
func (d dialler) dialAny(ctx context.Context, greet bool) (*clientLink, error) {
	l, errs := timing.Race(ctx, d.config().Servers, serverStagger,
		func(ctx context.Context, server endpoint.LinkAddr) (*clientLink, error) {
			return d.dialServer(ctx, server, greet)
		}, (*clientLink).discard)
	if errs != nil {
		return nil, &LinkError{errs}
	}
	return l, nil
}

// dialServer makes a link. With greet, it spends a round trip on learning that
// the server will serve it.
func (d dialler) dialServer(ctx context.Context, server endpoint.LinkAddr, greet bool) (*clientLink, error) {
	cfg := d.config()
	if !slices.Contains(cfg.Servers, server) {
		return nil, fmt.Errorf("%v: a reload removed it", server)
	}
	limited, cancel := context.WithTimeout(ctx, cfg.ConnectTimeout)
	defer cancel()
	began, l := time.Now(), &clientLink{server: server}
	l.listed.Store(cfg)
	first, attempt := route.Begin(limited, route.Route{Server: routeName(server)}, route.Keys{})
	conn, err := d.connect(first, cfg, server, channel.Config{
		Key: cfg.Key, Certificate: cfg.Certificate, NextProtos: link.Protocols(&cfg.Common),
		Peers: cfg.ServerKeys, Authority: cfg.Authority(), PeerNames: cfg.PeerNames,
	})
	switch {
	case err != nil:
	case conn.ConnectionState().NegotiatedProtocol == wire.ResumableProtocol:
		l.link, err = d.startResumable(limited, cfg, l, conn, attempt.Taken())
	default:
		l.link, err = link.Start(mux.Client, conn, &cfg.Common, d.log)
	}
	if err == nil && greet {
		err = d.greet(limited, l)
	}
	switch err = explainTimeout(err, cfg); {
	case err == nil:
		l.setup = time.Since(began)
		return l, nil
	case errors.Is(err, channel.ErrNotKeyaknet) && !server.IsWebSocket():
		err = fmt.Errorf("%w; a server that listens on a ws:// or wss:// URL needs that whole URL here", err)
	case errors.Is(err, channel.ErrRefused) && cfg.Certificate == nil: // with one, err gives the reason
		err = fmt.Errorf("%w; the server needs --peer %v, or a [[peer]] with that key", err, cfg.Key.Public())
	}
	return nil, fmt.Errorf("%v: %w", server, err)
}

func explainTimeout(err error, cfg *config.Client) error {
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		return fmt.Errorf("no answer within %v: %w", cfg.ConnectTimeout, err)
	}
	return err
}

// connect makes a secure connection, with the keys and protocols in secure.
func (d dialler) connect(ctx context.Context, cfg *config.Client, server endpoint.LinkAddr, secure channel.Config) (*channel.Conn, error) {
	transport, err := link.DialCarrier(ctx, cfg, d.network, server)
	if err != nil {
		return nil, err
	}
	secure.PSK, secure.HandshakeTimeout, secure.Logger = cfg.PSK, cfg.ConnectTimeout, d.log
	conn := channel.Client(transport, &secure)
	err = conn.HandshakeContext(ctx)
	if err == nil && conn.ConnectionState().NegotiatedProtocol == "" {
		err = fmt.Errorf("%w: the server is not keyak-tunnel", channel.ErrNoCommonProtocol)
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

func (d dialler) greet(ctx context.Context, l *clientLink) error {
	began := time.Now()
	stream, reply, err := request.Send(ctx, l.link, wire.Message{Type: wire.Hello, Text: d.version, Group: d.group, Spare: d.spare})
	if err != nil {
		l.discard()
		return err
	}
	stream.Close()
	l.version, l.roundTrip = reply.Text, time.Since(began)
	return nil
}
