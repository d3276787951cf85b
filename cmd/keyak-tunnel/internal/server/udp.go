package server

import (
	"context"
	"net/netip"
	"sync"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// flowTables holds each key's flows, which count among its connections.
type flowTables struct {
	mu    sync.Mutex
	byKey map[channel.PublicKey]*flow.Table
}

func (t *flowTables) of(key channel.PublicKey) *flow.Table {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byKey == nil {
		t.byKey = make(map[channel.PublicKey]*flow.Table)
	}
	if t.byKey[key] == nil {
		t.byKey[key] = new(flow.Table)
	}
	return t.byKey[key]
}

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
func (l *serverLink) connectUDP(stream *mux.Stream, m wire.Message) {
	record := l.newConnection(endpoint.Local, socket.AddrPort(l.Conn.RemoteAddr()))
	target, err := asUDP(parseRemote(m.Address, endpoint.ParseTarget, endpoint.CheckRemote))
	var g *grant
	if record.Target = target; err == nil {
		g, err = l.grant(l.Alive, connections)
	}
	if err != nil {
		record.FailFlow(err)
		request.Refuse(stream, err)
		return
	}
	record.Peer = g.peer.Name
	f := record.NewFlow(g.ctx, l.flows.of(l.key), g.release)
	conn, err := l.dialUDP(f.Context(), g, record, stream)
	if err != nil {
		f.Fail(err)
		request.Refuse(stream, err)
		return
	}
	f.Carry(l.Serving, func() error { return f.Serve(l.UDP, stream, conn) })
}

// dialUDP returns a socket to record's target if the rules allow it, and makes g depend on that.
func (l *serverLink) dialUDP(ctx context.Context, g *grant, record *node.Connection, stream *mux.Stream) (conn socket.PacketConn, err error) {
	target := record.Target
	err = request.Dial(ctx, stream, l.ledger.config().ConnectTimeout, func(ctx context.Context) error {
		addrs, err := allowedAddresses(ctx, l.Network, g.peer.Allow, target)
		if err != nil {
			return err
		}
		ips := make([]netip.Addr, len(addrs))
		for i, a := range addrs {
			ips[i] = a.IP()
		}
		conn, record.Dialled, err = request.DialUDP(l.Network, target, ips)
		return err
	})
	if err != nil {
		return nil, err
	}
	dialled := record.Dialled
	if g.require(func(p *config.Peer) bool { return p.Allow.AllowTarget(target, dialled) }) == nil {
		_ = conn.Close()
		return nil, denyTarget(target) // a reload overtook the dial
	}
	return conn, nil
}

// serveDatagrams takes the visitors of conn, which is b's socket, to the client, until it is closed.
func (l *serverLink) serveDatagrams(conn socket.PacketConn, b binding, listener uint32) {
	flow.NewVisitors(func(key flow.Key) *flow.Flow {
		record := l.admitVisitor(b, key.Source)
		if record == nil {
			return nil
		}
		g, err := l.grantVisitor(b, record)
		if err != nil {
			l.Dropped(flow.NoFlow)
			record.FailFlow(err)
			return nil
		}
		f := record.NewFlow(g.ctx, l.flows.of(l.key), g.release)
		m := wire.Message{Type: wire.IncomingUDP, Listener: listener, Source: key.Source, Destination: netip.AddrPortFrom(key.Local, b.addr.Port)}
		l.links.goOnLeastBusy(l, func(chosen *serverLink) {
			f.Carry(l.Serving, func() error { return f.Request(chosen.UDP, m, key.Reply(conn, nil)) })
		})
		return f.Flow
	}).Serve(conn)
}
