package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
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

// Is makes the error match [node.ErrNoLink].
func (*LinkError) Is(target error) bool { return target == node.ErrNoLink }

// Keys reports whether a server was reached, and the keys were the trouble.
func (e *LinkError) Keys() bool {
	return slices.ContainsFunc(e.causes, func(err error) bool { return link.Reason(err) == link.ReasonKeys })
}

// A dialler makes links.
type dialler struct {
	env    node.Env
	config func() *config.Client // the one in force, for as long as a link redials
	group  wire.Group            // tells a server which links are one client's; may be zero
}

func newDialler(cfg *config.Client, env node.Env) dialler {
	return dialler{env: env, config: func() *config.Client { return cfg }}
}

// A dialled link is up, and has no owner yet.
type dialled struct {
	*link.Link
	server  endpoint.LinkAddr
	version string // the server's, if it was asked
	absence absence

	// listed is the latest config that names server. Later ones' headers are not meant for it.
	listed atomic.Pointer[config.Client]
}

// discard cuts the link, and waits for its end.
func (d *dialled) discard() {
	d.Reset()
	d.Wait()
}

// dialAny returns a link to the first of the servers that gives one.
func (d dialler) dialAny(ctx context.Context, greet bool) (*dialled, *LinkError) {
	l, errs := socket.Race(ctx, d.config().Servers, serverStagger,
		func(ctx context.Context, server endpoint.LinkAddr) (*dialled, error) {
			return d.dialServer(ctx, server, greet)
		}, (*dialled).discard)
	if errs != nil {
		return nil, &LinkError{errs}
	}
	return l, nil
}

// dialServer makes a link. With greet, it spends a round trip on learning that
// the server will serve it.
func (d dialler) dialServer(ctx context.Context, server endpoint.LinkAddr, greet bool) (*dialled, error) {
	cfg := d.config()
	if !slices.Contains(cfg.Servers, server) {
		return nil, fmt.Errorf("%v: a reload removed it", server)
	}
	limited, cancel := context.WithTimeout(ctx, cfg.ConnectTimeout)
	defer cancel()
	l := &dialled{server: server}
	l.listed.Store(cfg)
	conn, err := d.connect(limited, cfg, server, newLinkConfig(cfg))
	switch {
	case err != nil:
	case conn.ConnectionState().NegotiatedProtocol == wire.ResumableProtocol:
		l.Link, err = d.startResumable(limited, cfg, l, conn)
	default:
		l.Link, err = link.Start(mux.Client, conn, &cfg.Common, d.env.Log)
	}
	if err == nil && greet {
		err = d.greet(limited, l)
	}
	netErr, isNet := errors.AsType[net.Error](err)
	switch {
	case err == nil:
		return l, nil
	case isNet && netErr.Timeout():
		err = fmt.Errorf("no answer within %v: %w", cfg.ConnectTimeout, err)
	case errors.Is(err, channel.ErrNotKeyaknet) && !server.IsWebSocket():
		err = fmt.Errorf("%w; a server that listens on a ws:// or wss:// URL needs that whole URL here", err)
	case errors.Is(err, channel.ErrRefused):
		err = fmt.Errorf("%w; the server needs --peer %v, or a [[peer]] with that key", err, cfg.Key.Public())
	}
	return nil, fmt.Errorf("%v: %w", server, err)
}

// newLinkConfig returns the keys and protocols with which a new link is made.
func newLinkConfig(cfg *config.Client) channel.Config {
	return channel.Config{Key: cfg.Key, Peers: cfg.ServerKeys, NextProtos: link.Protocols(&cfg.Common)}
}

// connect makes a secure connection, with the keys and protocols in secure.
func (d dialler) connect(ctx context.Context, cfg *config.Client, server endpoint.LinkAddr, secure channel.Config) (*channel.Conn, error) {
	transport, err := link.DialCarrier(ctx, cfg, d.env.Network, server)
	if err != nil {
		return nil, err
	}
	secure.PSK, secure.HandshakeTimeout, secure.Logger = cfg.PSK, cfg.ConnectTimeout, d.env.Log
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

func (d dialler) greet(ctx context.Context, l *dialled) error {
	stream, reply, err := request.Send(ctx, l.Link, wire.Message{Type: wire.Hello, Text: d.env.Version, Group: d.group})
	if err != nil {
		l.discard()
		return err
	}
	stream.Close()
	l.version = reply.Text
	return nil
}
