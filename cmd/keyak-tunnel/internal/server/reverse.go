package server

import (
	"context"
	"errors"
	"fmt"
	"net"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

var errDisplaced = wire.Refuse(wire.InUse, "another client with the same key has taken the address over")

// A port is the listener of a reverse forward.
type port struct {
	net.Listener
	grant   *grant
	bound   endpoint.Addr
	allowed func(*config.Peer) bool // what it and its visitors depend on
	freed   chan struct{}           // closed when it is closed and its grant released
}

// listenFor keeps a port open for as long as the client keeps stream open.
func (l *serverLink) listenFor(stream *mux.Stream, m wire.Message) {
	log := l.Log.With(zap.String("peer", l.name))
	addr, err := parseRemote(m.Address, endpoint.ParseListen, endpoint.CheckRemoteListen)
	var p *port
	if err == nil {
		p, err = l.openPort(addr, m.TakeOver)
	}
	if err != nil {
		log.Warn("reverse forward refused", node.Known("listen", addr), zap.Error(err))
		request.Refuse(stream, err)
		return
	}
	log = log.With(zap.Stringer("listen", p.bound))
	log.Info("reverse forward open")
	open := l.Metrics.Listeners.WithLabelValues(l.name)
	open.Inc()

	_ = wire.Write(stream, wire.Message{Type: wire.Reply, Address: p.bound.String()}) // the read fails too
	l.streams.Go(func() {
		_, _ = stream.Read(make([]byte, 1))
		p.grant.revoke(errors.New("the client gave it up, or its link ended"))
	})
	l.streams.Go(func() {
		l.Accept(p, func(visitor net.Conn) {
			l.streams.Go(func() { l.forwardVisitor(visitor, p, m.Listener) })
		})
	})

	<-p.grant.ctx.Done()
	cause := context.Cause(p.grant.ctx)
	l.closePort(p)
	open.Dec()
	log.Info("reverse forward closed", zap.Error(cause))
	switch {
	case errors.Is(cause, node.ErrStopping):
		cause = wire.Refuse(wire.GoingAway, "the server is shutting down")
	case errors.Is(cause, errRuleWithdrawn):
		cause = denyListen(addr)
	}
	request.Refuse(stream, cause)
}

func denyListen(addr endpoint.Addr) error {
	return fmt.Errorf("%w; to allow it, add --allow-listen %[2]v, or add %[2]v to the peer's allow_listen list",
		wire.Refuse(wire.Denied, "the server does not allow listening on %v", addr), addr)
}

func (l *serverLink) openPort(addr endpoint.Addr, takeOver bool) (*port, error) {
	allowed := func(p *config.Peer) bool { return p.AllowListen.AllowListen(addr) }
	if peer := l.ledger.config().Peers[l.key]; peer == nil || !allowed(peer) {
		return nil, denyListen(addr)
	}
	if takeOver {
		l.displace(addr)
	}
	g, err := l.ledger.grant(l.Serving, l.key, listeners)
	if err != nil {
		return nil, err
	}
	var ln net.Listener
	switch {
	case l.Serving.Err() != nil:
		err = wire.Refuse(wire.GoingAway, "the server is shutting down")
	case g.require(allowed) == nil:
		err = denyListen(addr)
	default:
		ln, err = l.bind(addr)
	}
	if err != nil {
		g.release()
		return nil, err
	}
	p := &port{Listener: ln, grant: g, bound: socket.Bound(addr, ln), allowed: allowed, freed: make(chan struct{})}
	l.portsMu.Lock()
	defer l.portsMu.Unlock()
	l.ports[p.bound] = p
	return p, nil
}

// displace frees addr if this key holds it. The holder may have vanished
// without a word, and its link would take link_timeout to show that.
func (l *serverLink) displace(addr endpoint.Addr) {
	l.portsMu.Lock()
	p := l.ports[addr]
	l.portsMu.Unlock()
	if p != nil && p.grant.key == l.key {
		p.grant.revoke(errDisplaced)
		<-p.freed
	}
}

func (s *Server) bind(addr endpoint.Addr) (net.Listener, error) {
	inUse := wire.Refuse(wire.InUse, "%v is in use at the server", addr)
	s.portsMu.Lock()
	taken := s.ports[addr] != nil
	s.portsMu.Unlock()
	if taken {
		return nil, inUse // probing a Unix socket would send its holder a visitor
	}
	ln, err := s.Network.Listen(addr, socket.Application)
	switch {
	case socket.IsInUse(err):
		return nil, inUse
	case err != nil:
		return nil, wire.Refuse(wire.Failed, "at the server: %v", err)
	}
	return ln, nil
}

func (s *Server) closePort(p *port) {
	p.Close()
	s.portsMu.Lock()
	if s.ports[p.bound] == p {
		delete(s.ports, p.bound)
	}
	s.portsMu.Unlock()
	p.grant.release()
	close(p.freed)
}

// forwardVisitor takes a visitor to the client. The connection outlives the port, but
// not the rule that allowed the port.
func (l *serverLink) forwardVisitor(visitor net.Conn, p *port, listener uint32) {
	record := l.NewConnection(l.name, endpoint.Reverse, socket.AddrPort(visitor.RemoteAddr()))
	record.Listen = p.bound
	g, err := l.ledger.grant(l.Alive, l.key, connections)
	if err != nil {
		record.Fail(l.Alive, err)
		visitor.Close()
		return
	}
	defer g.release()
	if record.Peer = g.peer.Name; g.require(p.allowed) == nil {
		g.revoke(errRuleWithdrawn)
	}
	stream, _, err := request.Send(g.ctx, l.session, wire.Message{
		Type: wire.Incoming, Listener: listener, Source: record.From, Destination: socket.AddrPort(visitor.LocalAddr()),
	})
	if errors.Is(err, mux.ErrGoingAway) {
		err = wire.Refuse(wire.GoingAway, "the link is closing")
	}
	if err != nil {
		record.Fail(g.ctx, err)
		visitor.Close()
		return
	}
	record.Relay(g.ctx, visitor, stream)
}
