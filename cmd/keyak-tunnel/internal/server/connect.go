package server

import (
	"context"
	"net"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// A connector serves the requests to connect to a target.
type connector struct {
	ledger      *ledger
	places      *places
	network     socket.Network
	life        *lifecycle.Stages
	reporter    *report.Reporter
	controlPath string // see rulesFor
}

// connect serves -L, -D and -W, which look the same from here.
func (c *connector) connect(l *serverLink, stream *mux.Stream, m wire.Message) {
	record := l.newConnection(c.reporter, endpoint.Local, socket.AddrPort(l.link.Conn.RemoteAddr()))
	target, err := parseRemote(m.Address, endpoint.ParseTarget, endpoint.CheckRemote)
	var g *grant
	if record.Target = target; err == nil {
		g, err = c.places.grant(c.life.Alive, l, connections)
	}
	if err != nil {
		record.Fail(c.life.Alive, err)
		request.Refuse(stream, err)
		return
	}
	defer g.release()
	g.name(record)
	app, err := c.connectTarget(l, g, record, stream)
	if err != nil {
		record.Fail(g.ctx, err)
		request.Refuse(stream, err)
		return
	}
	record.Relay(g.ctx, app, stream)
}

// connectTarget connects to record's target, and tells the client that it has.
func (c *connector) connectTarget(l *serverLink, g *grant, record *report.Connection, stream *mux.Stream) (app net.Conn, err error) {
	cfg, rules := c.ledger.config(), c.rulesFor(record.Target)
	err = request.Dial(g.ctx, stream, cfg.ConnectTimeout, func(ctx context.Context) (err error) {
		app, record.Dialled, err = dialTarget(ctx, c.network, rules(g.peer), record.Target)
		return err
	})
	if err != nil {
		return nil, err
	}
	target, dialled := record.Target, record.Dialled
	switch peer := g.require(func(p *config.Peer) bool { return rules(p).AllowTarget(target, dialled) }); {
	case peer == nil:
		err = denyTarget(target) // a reload overtook the dial
	case peer.SendProxyProtocol.AllowTarget(target, dialled):
		// The link's address is the only one that the server can vouch for.
		err = socket.SendProxyHeader(app, cfg.ProxyProtocolVersion, record.From, socket.AddrPort(l.link.Conn.LocalAddr()))
	}
	return request.Confirm(g.ctx, stream, app, err)
}
