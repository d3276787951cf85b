package client

import (
	"context"
	"net"
	"sync"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// incoming serves the streams that a server opens, for the visitors of reverse forwards.
type incoming struct {
	ledger   *ledger
	reverse  func(id uint32) *forward
	network  socket.Network
	life     *lifecycle.Stages
	reporter *report.Reporter
}

// admit counts a stream from the server before it gets a goroutine.
func (in *incoming) admit(l *clientLink, stream *mux.Stream) {
	overLimit := in.ledger.reserve()
	if in.ledger.overrun() {
		in.ledger.release()
		_ = stream.Reset()
		return
	}
	in.life.Go(func() {
		release := sync.OnceFunc(in.ledger.release)
		defer release()
		m, err := request.Read(l.link, stream)
		switch {
		case err != nil:
			request.Refuse(stream, err)
		case m.Type == wire.Incoming || m.Type == wire.IncomingUDP:
			in.serve(l, stream, m, overLimit, release)
		case m.Type == wire.Clock:
			l.link.UDP.AnswerClock(stream)
		default:
			request.Refuse(stream, request.Unsupported(m))
		}
	})
}

// serve takes a visitor of a reverse forward to its target, unless overLimit is set.
func (in *incoming) serve(l *clientLink, stream *mux.Stream, m wire.Message, overLimit error, release func()) {
	f := in.reverse(m.Listener)
	if f == nil || f.Target.UDP != (m.Type == wire.IncomingUDP) {
		request.Refuse(stream, wire.Refuse(wire.Denied, "the client has no such reverse forward"))
		return
	}
	record := in.reporter.NewConnection("", f.Mode, m.Source)
	l.assign(record)
	record.Listen, record.Target = f.Listen.Primary(), f.Target
	var app net.Conn
	err := overLimit
	switch {
	case f.Target.UDP && err == nil:
		in.serveFlow(f.ctx, l, stream, record, release)
		return
	case f.Target.UDP:
		record.FailFlow(err)
		request.Refuse(stream, err)
		return
	case err == nil:
		app, err = in.dialTarget(f, stream, m)
	}
	if err != nil {
		record.Fail(f.ctx, err)
		request.Refuse(stream, err)
		return
	}
	record.Relay(f.ctx, app, stream)
}

// dialTarget connects to f's target for the visitor in m, and tells the server so.
func (in *incoming) dialTarget(f *forward, stream *mux.Stream, m wire.Message) (app net.Conn, err error) {
	cfg := in.ledger.config()
	err = request.Dial(f.ctx, stream, cfg.ConnectTimeout, func(ctx context.Context) (err error) {
		if app, err = in.network.Dial(ctx, f.Target, socket.Application); err != nil {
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
