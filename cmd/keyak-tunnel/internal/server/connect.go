package server

import (
	"context"
	"net"
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// newConnection starts the record of a connection or flow of l's peer.
func (l *serverLink) newConnection(mode endpoint.Mode, from netip.AddrPort) *node.Connection {
	record := l.NewConnection(l.name, mode, from)
	record.Key = l.key
	return record
}

// connect serves -L, -D and -W, which look the same from here.
func (l *serverLink) connect(stream *mux.Stream, m wire.Message) {
	record := l.newConnection(endpoint.Local, socket.AddrPort(l.Conn.RemoteAddr()))
	target, err := parseRemote(m.Address, endpoint.ParseTarget, endpoint.CheckRemote)
	var g *grant
	if record.Target = target; err == nil {
		g, err = l.grant(l.Alive, connections)
	}
	if err != nil {
		record.Fail(l.Alive, err)
		request.Refuse(stream, err)
		return
	}
	defer g.release()
	record.Peer = g.peer.Name
	app, err := l.connectTarget(g, record, stream)
	if err != nil {
		record.Fail(g.ctx, err)
		request.Refuse(stream, err)
		return
	}
	record.Relay(g.ctx, app, stream)
}

// connectTarget connects to record's target, and tells the client that it has.
func (l *serverLink) connectTarget(g *grant, record *node.Connection, stream *mux.Stream) (app net.Conn, err error) {
	cfg, rules := l.ledger.config(), l.rulesFor(record.Target)
	err = request.Dial(g.ctx, stream, cfg.ConnectTimeout, func(ctx context.Context) (err error) {
		app, record.Dialled, err = dialTarget(ctx, l.Network, rules(g.peer), record.Target)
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
		err = socket.SendProxyHeader(app, cfg.ProxyProtocolVersion, record.From, socket.AddrPort(l.Conn.LocalAddr()))
	}
	return request.Confirm(g.ctx, stream, app, err)
}
