package server

import (
	"context"
	"fmt"
	"sync"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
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
	listens listenState
}

func (s *Server) serveLink(conn *channel.Conn) {
	state := conn.ConnectionState()
	if state.NegotiatedProtocol != wire.Protocol {
		s.handshakeFailed(conn.RemoteAddr(), fmt.Errorf("%w: the client is not keyak-tunnel", channel.ErrNoCommonProtocol))
		conn.Close()
		return
	}
	session, err := mux.Server(conn, link.MuxConfig(&s.ledger.config().Common, s.Log))
	if err != nil {
		s.handshakeFailed(conn.RemoteAddr(), err)
		conn.Close()
		return
	}
	defer session.Close()
	l := &serverLink{Server: s, session: session, conn: conn, key: state.Peer}
	g, err := s.ledger.grant(s.Linked, l.key, links)
	if err != nil {
		l.refuseLink(err)
		return
	}
	l.name = g.peer.Name
	down := s.LinkUp(l.name, conn)
	stopCut := context.AfterFunc(g.ctx, l.reset)
	stopDrain := context.AfterFunc(s.Serving, func() { _ = session.Shutdown(s.Linked) })

	link.AcceptStreams(session, l.admit)
	<-session.Done()
	stopDrain()
	stopCut()
	cause := link.Failure(g.ctx, session)
	g.release()
	down(cause)
	l.streams.Wait() // closing the session any sooner would drop what has arrived
}

// reset cuts the link without a goodbye.
func (l *serverLink) reset() { l.conn.NetConn().Close() }

// refuseLink gives the link's first request the reason why it cannot be used.
func (l *serverLink) refuseLink(why error) {
	l.Metrics.LinkFailures.WithLabelValues(link.Reason(why)).Inc()
	l.mismatches.Log(l.Log, zap.WarnLevel, "link refused", zap.Stringer("remote", l.conn.RemoteAddr()), zap.Stringer("key", l.key), zap.Error(why))
	g, err := l.ledger.grant(l.Serving, l.key, surplusLinks)
	if err != nil {
		l.reset()
		return
	}
	defer g.release()
	ctx, cancel := context.WithTimeout(g.ctx, request.Timeout)
	defer cancel()
	defer context.AfterFunc(ctx, l.reset)()
	if stream, err := l.session.AcceptStream(ctx); err == nil {
		_, _ = request.Read(stream) // so that the client is listening by now
		request.Refuse(stream, why)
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
		m, err := request.Read(stream)
		g.release()
		switch {
		case err != nil:
			l.Log.Debug("no request on a stream", zap.String("peer", l.name), zap.Error(err))
			request.Refuse(stream, err)
		case m.Type == wire.Hello:
			l.Log.Debug("hello", zap.String("peer", l.name), zap.String("version", m.Text))
			_ = wire.Write(stream, wire.Message{Type: wire.Reply, Text: l.Version})
			stream.Close()
		case m.Type == wire.Connect:
			l.connect(stream, m)
		case m.Type == wire.Listen:
			l.listenFor(stream, m)
		default:
			request.Refuse(stream, request.Unsupported(m))
		}
	})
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
