package server

import (
	"context"
	"errors"
	"net"
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/listen"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// visitors takes those who come to a port to the client that holds it.
type visitors struct {
	ledger   *ledger
	places   *places
	links    *linkSet
	opener   *listen.Opener
	life     *lifecycle.Stages
	reporter *report.Reporter
}

// accept serves b, which is one of p's bindings, until it is closed.
func (v *visitors) accept(p *port, b binding, listener uint32) {
	l := p.owner
	switch ln := b.Listener.(type) {
	case socket.PacketConn:
		v.serveDatagrams(l, ln, b, listener)
	case net.Listener:
		v.opener.Accept(ln, func(visitor net.Conn) {
			record := v.admit(l, b, socket.AddrPort(visitor.RemoteAddr()))
			if record == nil {
				visitor.Close()
				return
			}
			v.links.goOnLeastBusy(l, func(chosen *serverLink) { v.forward(chosen, visitor, record, p, b, listener) })
		})
	}
}

// admit starts the record of a visitor to b. For one from outside allow_from it
// reports the refusal and returns nil, before the visitor can take a flow's place.
func (v *visitors) admit(l *serverLink, b binding, from netip.AddrPort) *report.Connection {
	record := l.newConnection(v.reporter, endpoint.Reverse, from)
	record.Listen = b.addr
	if peer := v.ledger.config().PeerFor(l.id); peer != nil && !peer.AllowFrom.Admits(from.Addr()) {
		record.RefuseVisitor()
		return nil
	}
	return record
}

// grant gives a visitor to b its place among the peer's connections. The grant
// outlives the port, but not the rules that allowed the port and the visitor.
func (v *visitors) grant(l *serverLink, b binding, record *report.Connection) (*grant, error) {
	g, err := v.places.grant(v.life.Alive, l, connections)
	if err != nil {
		return nil, err
	}
	g.name(record)
	from, portAllowed := record.From.Addr(), mayListen(b.asked)
	if g.require(func(p *config.Peer) bool { return portAllowed(p) && p.AllowFrom.Admits(from) }) == nil {
		g.revoke(errRuleWithdrawn)
	}
	return g, nil
}

// forward takes a visitor to the client, over l.
func (v *visitors) forward(l *serverLink, visitor net.Conn, record *report.Connection, p *port, b binding, listener uint32) {
	g, err := v.grant(l, b, record)
	if err != nil {
		record.Fail(v.life.Alive, err)
		visitor.Close()
		return
	}
	defer g.release()
	stopWatching := watchDisplacement(l.link, p, g)
	waiting := request.NewVisitor(g.ctx, visitor, v.ledger.config().ConnectTimeout)
	if l.link.Away() { // a request that was queued would run, however late
		waiting.Waiting()
		l.link.AwaitBack(waiting.Context())
	}
	early := request.NewEarly(waiting)
	stream, err := early.Send(l.link, wire.Message{
		Type: wire.Incoming, Listener: listener, Source: record.From, Destination: socket.AddrPort(visitor.LocalAddr()),
	})
	stopWatching()
	waiting.Release()
	record.SentEarly = early.Sent()
	if errors.Is(err, mux.ErrGoingAway) {
		err = errLinkClosing
	}
	if err != nil {
		record.Fail(g.ctx, err)
		visitor.Close()
		return
	}
	record.Relay(g.ctx, visitor, stream)
}

// watchDisplacement revokes a visitor's grant, until stop, once another client has
// taken p and l is away, in either order. Nobody should wait for a client that has
// been replaced.
func watchDisplacement(l *link.Link, p *port, g *grant) (stop func()) {
	stopped := make(chan struct{})
	stopWaiting := context.AfterFunc(p.grant.ctx, func() {
		if errors.Is(context.Cause(p.grant.ctx), errDisplaced) {
			select {
			case <-l.Gone():
				g.revoke(errDisplaced)
			case <-stopped:
			}
		}
	})
	return func() {
		stopWaiting()
		close(stopped)
	}
}
