package server

import (
	"context"
	"net/netip"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// A serverLink is the server's end of a link.
type serverLink struct {
	link    *link.Link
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

// candidate returns l's link, and whether it can take a new visitor.
func (l *serverLink) candidate() (_ *link.Link, usable bool) {
	return l.link, l.link.Session.Err() == nil && !l.link.Draining() && !l.link.Away()
}

// newConnection starts the record of a connection or flow of l's peer.
func (l *serverLink) newConnection(reporter *report.Reporter, mode endpoint.Mode, from netip.AddrPort) *report.Connection {
	record := reporter.NewConnection(l.name, mode, from)
	record.Key = l.key
	return record
}

// serveLink runs a link on conn, to its end.
func (s *Server) serveLink(conn link.Conn) {
	started, err := link.Start(mux.Server, conn, &s.ledger.config().Common, s.reporter.Log)
	if err != nil {
		s.refusals.handshakeFailed(conn.RemoteAddr(), err)
		return
	}
	defer started.Wait()
	defer started.Reset()
	defer started.Session.Close()
	l := &serverLink{link: started, key: conn.ConnectionState().Peer, over: make(chan struct{})}
	defer close(l.over)
	g, err := s.places.grant(s.life.Linked, l, links)
	if err != nil {
		s.refuseLink(l, err)
		return
	}
	l.name, l.cut = g.peer.Name, g.revoke
	record := s.reporter.LinkUp(l.name, l.link)
	s.links.add(l)
	defer s.links.remove(l)
	l.link.Watch(record.Event)
	stopCut := context.AfterFunc(g.ctx, l.link.Reset)
	stopDrain := context.AfterFunc(s.life.Serving, func() { _ = l.link.Session.Shutdown(s.life.Linked) })

	l.link.AcceptStreams(func(stream *mux.Stream) { s.admit(l, stream) })
	l.link.Wait()
	stopDrain()
	stopCut()
	cause := l.link.Failure(g.ctx)
	g.release()
	record.Down(cause)
	s.links.close(l)
	l.streams.Wait() // closing the session any sooner would drop what has arrived
}

// refuseLink gives the link's first request the reason why it cannot be used.
func (s *Server) refuseLink(l *serverLink, why error) {
	s.refusals.linkRefused(l.link.Conn.RemoteAddr(), l.key, why)
	g, err := s.ledger.grant(s.life.Serving, l.key, surplusLinks)
	if err != nil {
		l.link.Reset()
		return
	}
	defer g.release()
	ctx, cancel := context.WithTimeout(g.ctx, request.Timeout)
	defer cancel()
	defer context.AfterFunc(ctx, l.link.Reset)()
	if stream, err := l.link.Session.AcceptStream(ctx); err == nil {
		_, _ = request.Read(l.link, stream) // so that the client is listening by now
		request.Refuse(stream, why)
	}
	l.link.Session.Close()
}

// admit counts a stream before it gets a goroutine.
func (s *Server) admit(l *serverLink, stream *mux.Stream) {
	g, err := s.ledger.grant(context.Background(), l.key, requests)
	if err != nil {
		_ = stream.Reset()
		return
	}
	l.streams.Go(func() {
		m, err := request.Read(l.link, stream)
		g.release()
		switch {
		case err != nil:
			s.reporter.Log.Debug("no request on a stream", zap.String("peer", l.name), zap.Error(err))
			request.Refuse(stream, err)
		case m.Type == wire.Hello:
			s.reporter.Log.Debug("hello", zap.String("peer", l.name), zap.String("version", m.Text))
			version := m.Text
			l.version.Store(&version)
			s.links.setGroup(l, m.Group)
			_ = wire.Write(stream, wire.Message{Type: wire.Reply, Text: s.reporter.Version})
			stream.Close()
		case m.Type == wire.Connect:
			s.connector.connect(l, stream, m)
		case m.Type == wire.ConnectUDP:
			s.connector.connectUDP(l, stream, m)
		case m.Type == wire.Clock:
			l.link.UDP.AnswerClock(stream)
		case m.Type == wire.Listen || m.Type == wire.ListenUDP:
			s.reverser.listenFor(l, stream, m)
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
