package client

import (
	"context"
	"net"
	"slices"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// admit counts a stream from the server before it gets a goroutine.
func (c *Client) admit(l *clientLink, stream *mux.Stream) {
	overLimit := c.reserve()
	if c.open.Load() > int64(c.cfg.Load().MaxConnections+link.SpareStreams) {
		c.open.Add(-1)
		_ = stream.Reset()
		return
	}
	c.Work.Go(func() {
		defer c.open.Add(-1)
		m, err := request.Read(l.Link, stream)
		if err == nil && m.Type != wire.Incoming {
			err = request.Unsupported(m)
		}
		if err != nil {
			request.Refuse(stream, err)
			return
		}
		f := c.reverse(m.Listener)
		if f == nil {
			request.Refuse(stream, wire.Refuse(wire.Denied, "the client has no such reverse forward"))
			return
		}
		record := c.NewConnection(l.server.String(), f.Mode, m.Source)
		record.Listen, record.Target = f.Listen.Primary(), f.Target
		var app net.Conn
		if err = overLimit; err == nil {
			app, err = c.dialTarget(f, stream, m)
		}
		if err != nil {
			record.Fail(f.ctx, err)
			request.Refuse(stream, err)
			return
		}
		record.Relay(f.ctx, app, stream)
	})
}

// reverse finds a reverse forward by its number. That is all a server can ask
// for: it never names an address on this side.
func (c *Client) reverse(id uint32) *forward {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.forwards, func(f *forward) bool { return f.Mode == endpoint.Reverse && f.id == id }); i >= 0 {
		return c.forwards[i]
	}
	return nil
}

// dialTarget connects to f's target for the visitor in m, and tells the server so.
func (c *Client) dialTarget(f *forward, stream *mux.Stream, m wire.Message) (app net.Conn, err error) {
	cfg := c.cfg.Load()
	err = request.Dial(f.ctx, stream, cfg.ConnectTimeout, func(ctx context.Context) (err error) {
		if app, err = c.Network.Dial(ctx, f.Target, socket.Application); err != nil {
			return request.DialRefusal(f.Target, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if cfg.SendProxyProtocol.AllowTarget(f.Target, socket.AddrPort(app.RemoteAddr()).Addr()) {
		err = socket.SendProxyHeader(app, cfg.ProxyProtocolVersion, m.Source, m.Destination)
	}
	return request.Confirm(stream, app, err)
}
