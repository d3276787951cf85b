package server

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

var errLinkClosing = wire.Refuse(wire.GoingAway, "the link is closing")

// A reverser serves the requests to listen, which make reverse forwards.
type reverser struct {
	ports    *portTable
	visitors *visitors
	reporter *report.Reporter
}

// listenFor keeps a port open for as long as the client keeps stream open.
func (r *reverser) listenFor(l *serverLink, stream *mux.Stream, m wire.Message) {
	defer l.link.Discount()()
	err := l.listens.claim(m.Listener)
	if err == nil {
		err = r.serveListen(l, stream, m)
		l.listens.release(m.Listener) // before the refusal, which lets the client use it again
	} else {
		r.logRefusal(l, m, endpoint.Addr{}, err)
	}
	request.Refuse(stream, err)
}

// serveListen returns why the port was not opened, or why it was closed.
func (r *reverser) serveListen(l *serverLink, stream *mux.Stream, m wire.Message) error {
	addr, err := parseRemote(m.Address, endpoint.ParseListen, endpoint.CheckRemoteListen)
	if m.Type == wire.ListenUDP {
		addr, err = asUDP(addr, err)
	}
	var p *port
	if err == nil {
		p, err = r.ports.await(l, stream, addr, m)
	}
	if err != nil {
		r.logRefusal(l, m, addr.Primary(), err)
		return err
	}
	l.listens.isNews(m.Listener, "")
	bound := p.bindings[0].addr
	log := r.reporter.Log.With(zap.String("peer", l.name), zap.Stringer("listen", bound))
	log.Info("reverse forward open")
	open := r.reporter.Metrics.Listeners.WithLabelValues(l.section)
	open.Inc()

	_ = wire.Write(stream, wire.Message{Type: wire.Reply, Address: bound.Bare()}) // the read fails too
	l.streams.Go(func() {
		_, _ = stream.Read(make([]byte, 1))
		p.grant.revoke(errors.New("the client gave it up, or its link ended"))
	})
	for _, b := range p.bindings {
		l.streams.Go(func() { r.visitors.accept(p, b, m.Listener) })
	}

	select {
	case <-p.grant.ctx.Done():
	case <-l.link.Session.Draining(): // no visitor can be taken to this client
		p.grant.revoke(errLinkClosing)
	}
	cause := context.Cause(p.grant.ctx)
	r.ports.close(p)
	open.Dec()
	log.Info("reverse forward closed", zap.Error(cause))
	switch {
	case errors.Is(cause, lifecycle.ErrStopping):
		return errGoingAway
	case errors.Is(cause, errRuleWithdrawn):
		return denyListen(r.ports.firstDenied(p))
	}
	return cause
}

func (r *reverser) logRefusal(l *serverLink, m wire.Message, addr endpoint.Addr, err error) {
	level, message := zap.WarnLevel, "reverse forward refused"
	if _, held := errors.AsType[*heldError](err); held {
		level, message = zap.InfoLevel, "reverse forward standing by"
	}
	if !l.listens.isNews(m.Listener, err.Error()) {
		level = zap.DebugLevel
	}
	r.reporter.Log.Log(level, message, zap.String("peer", l.name), report.Known("listen", addr), zap.Error(err))
}
