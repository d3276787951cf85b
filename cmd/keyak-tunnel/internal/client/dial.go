package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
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

// A dialled link is up, and has no owner yet.
type dialled struct {
	server  endpoint.Addr
	conn    *channel.Conn
	session *mux.Session
	version string // the server's, if it was asked
}

// reset cuts the link without a goodbye.
func (d *dialled) reset() {
	d.conn.NetConn().Close()
	<-d.session.Done()
}

// dialAny returns a link to the first of cfg's servers that gives one.
func dialAny(ctx context.Context, cfg *config.Client, env node.Env, greet bool) (*dialled, *LinkError) {
	d, errs := socket.Race(ctx, cfg.Servers, serverStagger,
		func(ctx context.Context, server endpoint.Addr) (*dialled, error) {
			return dialServer(ctx, cfg, env, server, greet)
		}, (*dialled).reset)
	if errs != nil {
		return nil, &LinkError{errs}
	}
	return d, nil
}

// dialServer makes a link. With greet, it spends a round trip on learning that
// the server will serve it.
func dialServer(ctx context.Context, cfg *config.Client, env node.Env, server endpoint.Addr, greet bool) (*dialled, error) {
	limited, cancel := context.WithTimeout(ctx, cfg.ConnectTimeout)
	defer cancel()
	d := &dialled{server: server}
	err := d.connect(limited, cfg, env)
	if err == nil && greet {
		err = d.greet(limited, env)
	}
	netErr, isNet := errors.AsType[net.Error](err)
	switch {
	case err == nil:
		return d, nil
	case isNet && netErr.Timeout():
		err = fmt.Errorf("no answer within %v: %w", cfg.ConnectTimeout, err)
	case errors.Is(err, channel.ErrRefused):
		err = fmt.Errorf("%w; the server needs --peer %v, or a [[peer]] with that key", err, cfg.Key.Public())
	}
	return nil, fmt.Errorf("%v: %w", server, err)
}

func (d *dialled) connect(ctx context.Context, cfg *config.Client, env node.Env) (err error) {
	var transport net.Conn
	if cfg.Proxy != nil {
		transport, err = cfg.Proxy.Dial(ctx, env.Network, d.server)
	} else {
		transport, err = env.Network.Dial(ctx, d.server, socket.Plain)
	}
	if err != nil {
		return err
	}
	d.conn = channel.Client(transport, &channel.Config{
		Key: cfg.Key, Peers: cfg.ServerKeys, PSK: cfg.PSK, NextProtos: []string{wire.Protocol},
		HandshakeTimeout: cfg.ConnectTimeout, Logger: env.Log,
	})
	err = d.conn.HandshakeContext(ctx)
	if err == nil && d.conn.ConnectionState().NegotiatedProtocol != wire.Protocol {
		err = fmt.Errorf("%w: the server is not keyak-tunnel", channel.ErrNoCommonProtocol)
	}
	if err == nil {
		d.session, err = mux.Client(d.conn, link.MuxConfig(&cfg.Common, env.Log))
	}
	if err != nil {
		d.conn.Close()
	}
	return err
}

func (d *dialled) greet(ctx context.Context, env node.Env) error {
	stream, reply, err := request.Send(ctx, d.session, wire.Message{Type: wire.Hello, Text: env.Version})
	if err != nil {
		d.reset()
		return err
	}
	stream.Close()
	d.version = reply.Text
	return nil
}
