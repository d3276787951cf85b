package server

import (
	"context"
	"errors"
	"net"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// standByLimit is how long a Listen waits for its address. A reply is due within
// twice that.
const standByLimit = time.Minute

var errLinkClosing = wire.Refuse(wire.GoingAway, "the link is closing")

// listenFor keeps a port open for as long as the client keeps stream open.
func (l *serverLink) listenFor(stream *mux.Stream, m wire.Message) {
	defer l.Discount()()
	err := l.listens.claim(m.Listener)
	if err == nil {
		err = l.serveListen(stream, m)
		l.listens.release(m.Listener) // before the refusal, which lets the client use it again
	} else {
		l.logRefusal(m, endpoint.Addr{}, err)
	}
	request.Refuse(stream, err)
}

// serveListen returns why the port was not opened, or why it was closed.
func (l *serverLink) serveListen(stream *mux.Stream, m wire.Message) error {
	addr, err := parseRemote(m.Address, endpoint.ParseListen, endpoint.CheckRemoteListen)
	if m.Type == wire.ListenUDP {
		addr, err = asUDP(addr, err)
	}
	var p *port
	if err == nil {
		p, err = l.awaitPort(stream, addr, m)
	}
	if err != nil {
		l.logRefusal(m, addr.Primary(), err)
		return err
	}
	l.listens.isNews(m.Listener, "")
	bound := p.bindings[0].addr
	log := l.Log.With(zap.String("peer", l.name), zap.Stringer("listen", bound))
	log.Info("reverse forward open")
	open := l.Metrics.Listeners.WithLabelValues(l.name)
	open.Inc()

	_ = wire.Write(stream, wire.Message{Type: wire.Reply, Address: bound.Bare()}) // the read fails too
	l.streams.Go(func() {
		_, _ = stream.Read(make([]byte, 1))
		p.grant.revoke(errors.New("the client gave it up, or its link ended"))
	})
	for _, b := range p.bindings {
		l.streams.Go(func() { l.acceptVisitors(p, b, m.Listener) })
	}

	select {
	case <-p.grant.ctx.Done():
	case <-l.Session.Draining(): // no visitor can be taken to this client
		p.grant.revoke(errLinkClosing)
	}
	cause := context.Cause(p.grant.ctx)
	l.closePort(p)
	open.Dec()
	log.Info("reverse forward closed", zap.Error(cause))
	switch {
	case errors.Is(cause, node.ErrStopping):
		return errGoingAway
	case errors.Is(cause, errRuleWithdrawn):
		return denyListen(l.firstDenied(p))
	}
	return cause
}

// firstDenied returns the address of p whose rule a reload has withdrawn.
func (l *serverLink) firstDenied(p *port) endpoint.Addr {
	for _, b := range p.bindings {
		if len(l.allowedBindings(b.asked)) == 0 {
			return b.asked
		}
	}
	return p.bindings[0].asked
}

func (l *serverLink) logRefusal(m wire.Message, addr endpoint.Addr, err error) {
	level, message := zap.WarnLevel, "reverse forward refused"
	if _, held := errors.AsType[*heldError](err); held {
		level, message = zap.InfoLevel, "reverse forward standing by"
	}
	if !l.listens.isNews(m.Listener, err.Error()) {
		level = zap.DebugLevel
	}
	l.Log.Log(level, message, zap.String("peer", l.name), node.Known("listen", addr), zap.Error(err))
}

// awaitPort opens a port. If the same key holds addr and m asks to stand by, it
// waits up to standByLimit for the holder to go, or to go away.
func (l *serverLink) awaitPort(stream *mux.Stream, addr endpoint.Addr, m wire.Message) (*port, error) {
	p, err := l.openPort(addr, m.TakeOver)
	held, isHeld := errors.AsType[*heldError](err)
	if !isHeld || !m.StandBy {
		return p, err
	}
	g, overLimit := l.ledger.grant(l.Serving, l.key, standbys)
	if overLimit != nil {
		return nil, err
	}
	defer g.release()
	ctx, cancel := context.WithTimeout(g.ctx, standByLimit)
	defer cancel()
	for isHeld && l.links.presentLink(l) != nil { // a standby that is away asks again when it is back
		if present := l.links.presentLink(held.holder.link); present != nil {
			select {
			case <-held.holder.closed:
			case <-present.Gone():
			case <-stream.Context().Done():
				return nil, err
			case <-ctx.Done():
				return nil, err
			}
		}
		p, err = l.openPort(addr, false)
		held, isHeld = errors.AsType[*heldError](err)
	}
	return p, err
}

// forwardVisitor takes a visitor to the client.
func (l *serverLink) forwardVisitor(visitor net.Conn, record *node.Connection, p *port, b binding, listener uint32) {
	g, err := l.grantVisitor(b, record)
	if err != nil {
		record.Fail(l.Alive, err)
		visitor.Close()
		return
	}
	defer g.release()
	stopWatching := l.watchDisplacement(p, g)
	early := request.NewEarly(visitor)
	stream, err := early.Send(g.ctx, l.Link, wire.Message{
		Type: wire.Incoming, Listener: listener, Source: record.From, Destination: socket.AddrPort(visitor.LocalAddr()),
	})
	stopWatching()
	record.SentEarly = early.Finish()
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
func (l *serverLink) watchDisplacement(p *port, g *grant) (stop func()) {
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
