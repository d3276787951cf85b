package tunnel

import (
	"context"
	"net"
	"slices"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// maintainReverse keeps f open on each link in turn.
func (c *Client) maintainReverse(f *forward) {
	var previous endpoint.Addr
	for f.ctx.Err() == nil && c.serving.Err() == nil {
		l, err := c.awaitLink(f.ctx, 0)
		if err != nil {
			return
		}
		ctx, cancel := context.WithCancel(f.ctx)
		stop := context.AfterFunc(l.retired, cancel)
		previous = c.keepOpen(ctx, l, f, previous)
		stop()
		cancel()
	}
}

// keepOpen asks for f on l until ctx ends, and returns where it last listened.
// Only the first request takes the address over, so that two live clients with
// one key settle on a holder and a standby.
func (c *Client) keepOpen(ctx context.Context, l *clientLink, f *forward, previous endpoint.Addr) endpoint.Addr {
	log := c.Log.With(zap.Stringer("mode", f.Mode), zap.Stringer("target", f.Target))
	var pause backoff
	var lastFailure string
	for takeOver := true; ; takeOver = false {
		addr := f.Listen
		if takeOver && previous != (endpoint.Addr{}) {
			addr = previous // a port that the server chose stays the same if it can
		}
		stream, reply, err := request(ctx, l.session, wire.Message{Type: wire.Listen, Address: addr.String(), Listener: f.id, TakeOver: takeOver})
		if err == nil {
			previous = addr
			if told, err := endpoint.ParseListen(reply.Address); err == nil {
				previous.Port = told.Port
			}
			log.Info("forwarding", zap.Stringer("listen", previous))
			c.setBound(f, previous)
			err = awaitWithdrawal(ctx, stream)
			c.setBound(f, endpoint.Addr{})
			pause, lastFailure = backoff{}, ""
		}
		if ctx.Err() == nil && !l.spent(err) && err.Error() != lastFailure {
			lastFailure = err.Error()
			log.Warn("reverse forward refused; retrying", zap.Stringer("listen", addr), zap.Error(err))
		}
		select {
		case <-pause.next():
		case <-ctx.Done():
			return previous
		}
	}
}

func (c *Client) setBound(f *forward, addr endpoint.Addr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f.bound = addr
}

// awaitWithdrawal holds a Listen stream open, and returns why it ended.
func awaitWithdrawal(ctx context.Context, stream *mux.Stream) error {
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { stream.Close() })()
	if _, err := wire.ReadReply(stream); err != nil {
		return err
	}
	return wire.ErrMalformed // a second reply is never OK
}

// admit counts a stream from the server before it gets a goroutine.
func (c *Client) admit(l *clientLink, stream *mux.Stream) {
	overLimit := c.reserve()
	if c.open.Load() > int64(c.cfg.Load().MaxConnections+spareStreams) {
		c.open.Add(-1)
		_ = stream.Reset()
		return
	}
	c.work.Go(func() {
		defer c.open.Add(-1)
		m, err := readRequest(stream)
		if err == nil && m.Type != wire.Incoming {
			err = unsupported(m)
		}
		if err != nil {
			refuse(stream, err)
			return
		}
		f := c.reverse(m.Listener)
		if f == nil {
			refuse(stream, wire.Refuse(wire.Denied, "the client has no such reverse forward"))
			return
		}
		t := c.newTrip(l.server.String(), f.Mode, m.Source)
		t.listen, t.target = f.Listen, f.Target
		var app net.Conn
		if err = overLimit; err == nil {
			app, err = c.reach(f, stream, m)
		}
		if err != nil {
			t.fail(f.ctx, err)
			refuse(stream, err)
			return
		}
		t.relay(f.ctx, app, stream)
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

// reach connects to f's target for the visitor in m, and tells the server so.
func (c *Client) reach(f *forward, stream *mux.Stream, m wire.Message) (app net.Conn, err error) {
	cfg := c.cfg.Load()
	err = dialFor(f.ctx, stream, cfg.ConnectTimeout, func(ctx context.Context) (err error) {
		if app, err = c.Network.Dial(ctx, f.Target, socket.Application); err != nil {
			return dialRefusal(f.Target, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if cfg.SendProxyProtocol.AllowTarget(f.Target, socket.AddrPort(app.RemoteAddr()).Addr()) {
		err = sendProxyHeader(app, cfg.ProxyProtocolVersion, m.Source, m.Destination)
	}
	return confirm(stream, app, err)
}
