package server

import (
	"net"
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// acceptVisitors serves b, which is one of p's bindings, until it is closed.
func (l *serverLink) acceptVisitors(p *port, b binding, listener uint32) {
	switch ln := b.Listener.(type) {
	case socket.PacketConn:
		l.serveDatagrams(ln, b, listener)
	case net.Listener:
		l.Accept(ln, func(visitor net.Conn) {
			record := l.admitVisitor(b, socket.AddrPort(visitor.RemoteAddr()))
			if record == nil {
				visitor.Close()
				return
			}
			l.links.goOnLeastBusy(l, func(chosen *serverLink) { chosen.forwardVisitor(visitor, record, p, b, listener) })
		})
	}
}

// admitVisitor starts the record of a visitor to b. For one from outside allow_from it
// reports the refusal and returns nil, before the visitor can take a flow's place.
func (l *serverLink) admitVisitor(b binding, from netip.AddrPort) *node.Connection {
	record := l.newConnection(endpoint.Reverse, from)
	record.Listen = b.addr
	if peer := l.ledger.config().Peers[l.key]; peer != nil && !peer.AllowFrom.Admits(from.Addr()) {
		record.RefuseVisitor()
		return nil
	}
	return record
}

// grantVisitor gives a visitor to b its place among the peer's connections. The grant
// outlives the port, but not the rules that allowed the port and the visitor.
func (l *serverLink) grantVisitor(b binding, record *node.Connection) (*grant, error) {
	g, err := l.grant(l.Alive, connections)
	if err != nil {
		return nil, err
	}
	record.Peer = g.peer.Name
	from, portAllowed := record.From.Addr(), mayListen(b.asked)
	if g.require(func(p *config.Peer) bool { return portAllowed(p) && p.AllowFrom.Admits(from) }) == nil {
		g.revoke(errRuleWithdrawn)
	}
	return g, nil
}
