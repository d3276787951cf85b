package server

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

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
	*link.Link
	key     channel.PublicKey
	name    string                  // the peer's, when the link came up
	cut     context.CancelCauseFunc // ends the link
	over    chan struct{}           // closed when its connections have ended too
	streams sync.WaitGroup
	listens listenState
	version atomic.Pointer[string] // the client's, once it has said hello

	// The lock of the server's linkSet guards these.
	group   *group
	closing bool // streams takes no more from outside
}

// serveChannel takes a client's connection to the layer that it has negotiated.
func (s *Server) serveChannel(conn *channel.Conn) {
	switch conn.ConnectionState().NegotiatedProtocol {
	case wire.ResumableProtocol:
		s.resumable.offer(conn)
	case wire.Protocol:
		s.serveLink(conn)
	default:
		s.handshakeFailed(conn.RemoteAddr(), fmt.Errorf("%w: the client is not keyak-tunnel", channel.ErrNoCommonProtocol))
		conn.Close()
	}
}

func (s *Server) serveLink(conn link.Conn) {
	started, err := link.Start(mux.Server, conn, &s.ledger.config().Common, s.Log)
	if err != nil {
		s.handshakeFailed(conn.RemoteAddr(), err)
		return
	}
	defer started.Wait()
	defer started.Reset()
	defer started.Session.Close()
	l := &serverLink{Server: s, Link: started, key: conn.ConnectionState().Peer, over: make(chan struct{})}
	defer close(l.over)
	g, err := l.grant(s.Linked, links)
	if err != nil {
		l.refuseLink(err)
		return
	}
	l.name, l.cut = g.peer.Name, g.revoke
	report := s.LinkUp(l.name, l.Link)
	s.links.add(l)
	defer s.links.remove(l)
	l.Watch(report.Event)
	stopCut := context.AfterFunc(g.ctx, l.Reset)
	stopDrain := context.AfterFunc(s.Serving, func() { _ = l.Session.Shutdown(s.Linked) })

	l.AcceptStreams(l.admit)
	l.Wait()
	stopDrain()
	stopCut()
	cause := l.Failure(g.ctx)
	g.release()
	report.Down(cause)
	s.links.close(l)
	l.streams.Wait() // closing the session any sooner would drop what has arrived
}

// refuseLink gives the link's first request the reason why it cannot be used.
func (l *serverLink) refuseLink(why error) {
	l.Metrics.LinkFailures.WithLabelValues(link.Reason(why)).Inc()
	l.mismatches.Log(l.Log, zap.WarnLevel, "link refused", zap.Stringer("remote", l.Conn.RemoteAddr()), zap.Stringer("key", l.key), zap.Error(why))
	g, err := l.ledger.grant(l.Serving, l.key, surplusLinks)
	if err != nil {
		l.Reset()
		return
	}
	defer g.release()
	ctx, cancel := context.WithTimeout(g.ctx, request.Timeout)
	defer cancel()
	defer context.AfterFunc(ctx, l.Reset)()
	if stream, err := l.Session.AcceptStream(ctx); err == nil {
		_, _ = request.Read(l.Link, stream) // so that the client is listening by now
		request.Refuse(stream, why)
	}
	l.Session.Close()
}

// admit counts a stream before it gets a goroutine.
func (l *serverLink) admit(stream *mux.Stream) {
	g, err := l.ledger.grant(context.Background(), l.key, requests)
	if err != nil {
		_ = stream.Reset()
		return
	}
	l.streams.Go(func() {
		m, err := request.Read(l.Link, stream)
		g.release()
		switch {
		case err != nil:
			l.Log.Debug("no request on a stream", zap.String("peer", l.name), zap.Error(err))
			request.Refuse(stream, err)
		case m.Type == wire.Hello:
			l.Log.Debug("hello", zap.String("peer", l.name), zap.String("version", m.Text))
			version := m.Text
			l.version.Store(&version)
			l.links.setGroup(l, m.Group)
			_ = wire.Write(stream, wire.Message{Type: wire.Reply, Text: l.Version})
			stream.Close()
		case m.Type == wire.Connect:
			l.connect(stream, m)
		case m.Type == wire.ConnectUDP:
			l.connectUDP(stream, m)
		case m.Type == wire.Clock:
			l.UDP.AnswerClock(stream)
		case m.Type == wire.Listen || m.Type == wire.ListenUDP:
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
