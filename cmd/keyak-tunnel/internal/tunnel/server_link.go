package tunnel

import (
	"context"
	"fmt"
	"net"
	"sync"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// A serverLink is the server's end of a link.
type serverLink struct {
	*Server
	session *mux.Session
	conn    *channel.Conn
	key     channel.PublicKey
	name    string // the peer's, when the link came up
	streams sync.WaitGroup
}

func (s *Server) serveLink(conn *channel.Conn) {
	state := conn.ConnectionState()
	if state.NegotiatedProtocol != wire.Protocol {
		s.handshakeFailed(conn.RemoteAddr(), fmt.Errorf("%w: the client is not keyak-tunnel", channel.ErrNoCommonProtocol))
		conn.Close()
		return
	}
	session, err := mux.Server(conn, muxConfig(&s.ledger.config().Common, s.Log))
	if err != nil {
		s.handshakeFailed(conn.RemoteAddr(), err)
		conn.Close()
		return
	}
	defer session.Close()
	l := &serverLink{Server: s, session: session, conn: conn, key: state.Peer}
	g, err := s.ledger.grant(s.linked, l.key, links)
	if err != nil {
		l.turnAway(err)
		return
	}
	l.name = g.peer.Name
	down := s.linkUp(l.name, conn)
	stopCut := context.AfterFunc(g.ctx, l.sever)
	stopDrain := context.AfterFunc(s.serving, func() { _ = session.Shutdown(s.linked) })

	acceptStreams(session, l.admit)
	<-session.Done()
	stopDrain()
	stopCut()
	cause := linkFailure(g.ctx, session)
	g.release()
	down(cause)
	l.streams.Wait() // closing the session any sooner would drop what has arrived
}

// sever cuts the link without a goodbye.
func (l *serverLink) sever() { l.conn.NetConn().Close() }

// turnAway gives the link's first request the reason why it cannot be used.
func (l *serverLink) turnAway(why error) {
	l.metrics.LinkFailures.WithLabelValues(failureReason(why)).Inc()
	l.mismatches.log(l.Log, zap.WarnLevel, "link refused", zap.Stringer("remote", l.conn.RemoteAddr()), zap.Stringer("key", l.key), zap.Error(why))
	g, err := l.ledger.grant(l.serving, l.key, surplusLinks)
	if err != nil {
		l.sever()
		return
	}
	defer g.release()
	ctx, cancel := context.WithTimeout(g.ctx, requestTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, l.sever)()
	if stream, err := l.session.AcceptStream(ctx); err == nil {
		_, _ = readRequest(stream) // so that the client is listening by now
		refuse(stream, why)
	}
	l.session.Close()
}

// admit counts a stream before it gets a goroutine.
func (l *serverLink) admit(stream *mux.Stream) {
	g, err := l.ledger.grant(context.Background(), l.key, requests)
	if err != nil {
		_ = stream.Reset()
		return
	}
	l.streams.Go(func() {
		m, err := readRequest(stream)
		g.release()
		switch {
		case err != nil:
			l.Log.Debug("no request on a stream", zap.String("peer", l.name), zap.Error(err))
			refuse(stream, err)
		case m.Type == wire.Hello:
			l.Log.Debug("hello", zap.String("peer", l.name), zap.String("version", m.Text))
			_ = wire.Write(stream, wire.Message{Type: wire.Reply, Text: l.Version})
			stream.Close()
		case m.Type == wire.Connect:
			l.connect(stream, m)
		case m.Type == wire.Listen:
			l.listenFor(stream, m)
		default:
			refuse(stream, unsupported(m))
		}
	})
}

// connect serves -L, -D and -W, which look the same from here.
func (l *serverLink) connect(stream *mux.Stream, m wire.Message) {
	t := l.newTrip(l.name, endpoint.Local, socket.AddrPort(l.conn.RemoteAddr()))
	target, err := parseRemote(m.Address, endpoint.ParseTarget, endpoint.CheckRemote)
	var g *grant
	if t.target = target; err == nil {
		g, err = l.ledger.grant(l.alive, l.key, connections)
	}
	if err != nil {
		t.fail(l.alive, err)
		refuse(stream, err)
		return
	}
	defer g.release()
	t.peer = g.peer.Name
	app, err := l.reach(g, t, stream)
	if err != nil {
		t.fail(g.ctx, err)
		refuse(stream, err)
		return
	}
	t.relay(g.ctx, app, stream)
}

// reach connects to t's target, and tells the client that it has.
func (l *serverLink) reach(g *grant, t *trip, stream *mux.Stream) (app net.Conn, err error) {
	cfg := l.ledger.config()
	err = dialFor(g.ctx, stream, cfg.ConnectTimeout, func(ctx context.Context) (err error) {
		app, t.dialled, err = dialTarget(ctx, l.Network, g.peer.Allow, t.target)
		return err
	})
	if err != nil {
		return nil, err
	}
	target, dialled := t.target, t.dialled
	switch peer := g.require(func(p *config.Peer) bool { return p.Allow.AllowTarget(target, dialled) }); {
	case peer == nil:
		err = denyTarget(target) // a reload overtook the dial
	case peer.SendProxyProtocol.AllowTarget(target, dialled):
		// The link's address is the only one that the server can vouch for.
		err = sendProxyHeader(app, cfg.ProxyProtocolVersion, t.from, socket.AddrPort(l.conn.LocalAddr()))
	}
	return confirm(stream, app, err)
}

// parseRemote parses an address from the client.
func parseRemote(text string, parse func(string) (endpoint.Addr, error), check func(endpoint.Addr) error) (endpoint.Addr, error) {
	addr, err := parse(text)
	if err == nil {
		err = check(addr)
	}
	if err != nil {
		return endpoint.Addr{}, wire.Refuse(wire.Failed, "bad address: %.300v", err)
	}
	return addr, nil
}
