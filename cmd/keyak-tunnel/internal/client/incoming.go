package client

import (
	"context"
	"net"
	"slices"
	"sync"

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
		release := sync.OnceFunc(func() { c.open.Add(-1) })
		defer release()
		m, err := request.Read(l.Link, stream)
		switch {
		case err != nil:
			request.Refuse(stream, err)
		case m.Type == wire.Incoming || m.Type == wire.IncomingUDP:
			c.serveIncoming(l, stream, m, overLimit, release)
		case m.Type == wire.Clock:
			l.UDP.AnswerClock(stream)
		default:
			request.Refuse(stream, request.Unsupported(m))
		}
	})
}

// serveIncoming takes a visitor of a reverse forward to its target, unless overLimit is set.
func (c *Client) serveIncoming(l *clientLink, stream *mux.Stream, m wire.Message, overLimit error, release func()) {
	f := c.reverse(m.Listener)
	if f == nil || f.Target.UDP != (m.Type == wire.IncomingUDP) {
		request.Refuse(stream, wire.Refuse(wire.Denied, "the client has no such reverse forward"))
		return
	}
	record := c.NewConnection("", f.Mode, m.Source)
	l.assign(record)
	record.Listen, record.Target = f.Listen.Primary(), f.Target
	var app net.Conn
	err := overLimit
	switch {
	case f.Target.UDP && err == nil:
		c.serveIncomingFlow(f.ctx, l, stream, record, release)
		return
	case f.Target.UDP:
		record.FailFlow(err)
		request.Refuse(stream, err)
		return
	case err == nil:
		app, err = c.dialTarget(f, stream, m)
	}
	if err != nil {
		record.Fail(f.ctx, err)
		request.Refuse(stream, err)
		return
	}
	record.Relay(f.ctx, app, stream)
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
	return request.Confirm(f.ctx, stream, app, err)
}
