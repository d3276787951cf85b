package server

import (
	"context"
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// asUDP gives an address from a request for UDP its protocol.
func asUDP(addr endpoint.Addr, err error) (endpoint.Addr, error) {
	switch {
	case err != nil:
		return addr, err
	case addr.IsUnix():
		return addr, wire.Refuse(wire.Failed, "bad address: UDP cannot go with a socket's path")
	}
	addr.UDP = true
	return addr, nil
}

// connectUDP serves a flow of -L or -D.
func (c *connector) connectUDP(l *serverLink, stream *mux.Stream, m wire.Message) {
	record := l.newConnection(c.reporter, endpoint.Local, socket.AddrPort(l.link.Conn.RemoteAddr()))
	target, err := asUDP(parseRemote(m.Address, endpoint.ParseTarget, endpoint.CheckRemote))
	var g *grant
	if record.Target = target; err == nil {
		g, err = c.places.grant(c.life.Alive, l, connections)
	}
	if err != nil {
		record.FailFlow(err)
		request.Refuse(stream, err)
		return
	}
	g.name(record)
	f := record.NewFlow(g.ctx, l.flows, g.release)
	conn, err := c.dialUDP(f.Context(), g, record, stream)
	if err != nil {
		f.Fail(err)
		request.Refuse(stream, err)
		return
	}
	f.Carry(c.life.Serving, func() error { return f.Serve(l.link.UDP, stream, conn) })
}

// dialUDP returns a socket to record's target if the rules allow it, and makes g depend on that.
func (c *connector) dialUDP(ctx context.Context, g *grant, record *report.Connection, stream *mux.Stream) (conn *request.UDPTarget, err error) {
	target := record.Target
	err = request.Dial(ctx, stream, c.ledger.config().ConnectTimeout, func(ctx context.Context) (err error) {
		conn, err = request.DialUDP(ctx, c.network, target, c.finder(g.id, target))
		return err
	})
	if err != nil {
		return nil, err
	}
	dialled := conn.Dialled.Addr()
	record.Dialled = dialled
	if g.require(func(p *config.Peer) bool { return p.Allow.AllowTarget(target, dialled) }) == nil {
		_ = conn.Close()
		return nil, denyTarget(target) // a reload overtook the dial
	}
	return conn, nil
}

// finder looks target up under the rules that id has at the time.
func (c *connector) finder(id config.ClientID, target endpoint.Addr) request.Finder {
	return func(ctx context.Context) ([]netip.Addr, error) {
		peer := c.ledger.config().PeerFor(id)
		if peer == nil {
			return nil, errPeerRemoved
		}
		addrs, err := allowedAddresses(ctx, c.network, peer.Allow, target)
		ips := make([]netip.Addr, len(addrs))
		for i, a := range addrs {
			ips[i] = a.IP()
		}
		return ips, err
	}
}

// serveDatagrams takes the visitors of conn, which is b's socket, to the client, until it is closed.
func (v *visitors) serveDatagrams(l *serverLink, conn socket.PacketConn, b binding, listener uint32) {
	flow.NewVisitors(func(key flow.Key) *flow.Flow {
		record := v.admit(l, b, key.Source)
		if record == nil {
			return nil
		}
		g, err := v.grant(l, b, record)
		if err != nil {
			v.reporter.Dropped(flow.NoFlow)
			record.FailFlow(err)
			return nil
		}
		f := record.NewFlow(g.ctx, l.flows, g.release)
		m := wire.Message{Type: wire.IncomingUDP, Listener: listener, Source: key.Source, Destination: netip.AddrPortFrom(key.Local, b.addr.Port)}
		v.links.goOnLeastBusy(l, func(chosen *serverLink) {
			f.Carry(v.life.Serving, func() error { return f.Request(chosen.link.UDP, m, key.Reply(conn, nil)) })
		})
		return f.Flow
	}).Serve(conn)
}
