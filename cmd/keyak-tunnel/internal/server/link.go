package server

import (
	"context"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// A serverLink is the server's end of a link.
type serverLink struct {
	link    *link.Link
	id      config.ClientID
	flows   *flow.Table             // of all links with that id
	name    string                  // the peer's, when the link came up
	section string                  // the name of its [[peer]], likewise
	cut     context.CancelCauseFunc // ends the link
	place   *grant                  // among its peer's links
	leave   context.CancelFunc      // has it drain
	over    chan struct{}           // closed when its connections have ended too
	streams sync.WaitGroup
	listens listenState
	version atomic.Pointer[string] // the client's, once it has said hello

	// The lock of the server's linkSet guards these.
	group   *group
	closing bool // streams takes no more from outside
	spare   bool // its Hello has said so
}

// usable reports whether l can take a new visitor.
func (l *serverLink) usable() bool {
	return l.link.Session.Err() == nil && !l.link.Draining() && !l.link.Away()
}

// newConnection starts the record of a connection or flow of l's peer.
func (l *serverLink) newConnection(reporter *report.Reporter, mode endpoint.Mode, from netip.AddrPort) *report.Connection {
	record := reporter.NewConnection(l.name, mode, from)
	record.Key, record.Section = l.id.Key, l.section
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
	l := &serverLink{link: started, id: config.Identify(conn.ConnectionState()), over: make(chan struct{})}
	defer close(l.over)
	l.flows = s.places.enter(l.id)
	defer s.places.leave(l.id)
	g, first := s.placeLink(l)
	if g == nil {
		return
	}
	welcome, leave := context.WithCancel(s.life.Serving)
	defer leave()
	l.name, l.section = g.peerName(), g.peer.Name
	l.cut, l.place, l.leave = g.revoke, g, leave
	// A reload may give its key, or another of its certificate's names, a section that goes first.
	if g.require(func(p *config.Peer) bool { return p == s.ledger.config().PeerOf(conn.ConnectionState()) }) == nil {
		g.revoke(errRuleWithdrawn)
	}
	record := s.reporter.ClientLinkUp(l.name, l.section, l.link)
	s.links.add(l)
	defer s.links.remove(l)
	l.link.Watch(record.Event)
	stopCut := context.AfterFunc(g.ctx, l.link.Reset)
	stopDrain := context.AfterFunc(welcome, func() { _ = l.link.Session.Shutdown(s.life.Linked) })

	if first.stream != nil {
		l.streams.Go(func() { s.serve(l, first.stream, first.message) })
	}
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

// A firstRequest has been read before its link had a place.
type firstRequest struct {
	stream  *mux.Stream // nil if there is none
	message wire.Message
}

// helloWait is how long a link beyond the limit gets to say that it is spare.
const helloWait = 2 * time.Second

// placeLink returns l's place among its peer's links. If there is none to be had, it gives the
// link's first request the reason, and returns nil.
func (s *Server) placeLink(l *serverLink) (place *grant, first firstRequest) {
	place, why := s.ledger.grant(s.life.Linked, l.id, links)
	if why == nil {
		return place, first
	}
	surplus, err := s.ledger.grant(s.life.Serving, l.id, surplusLinks)
	if err == nil {
		defer surplus.release()
		defer context.AfterFunc(surplus.ctx, l.link.Reset)()
		first = readFirst(l.link, helloWait)
	}
	if !first.message.Spare {
		if place, why = s.places.grant(s.life.Linked, l, links); why == nil {
			return place, first
		}
		s.refusals.linkRefused(l.link.Conn.RemoteAddr(), l.id, why)
	}
	if surplus == nil {
		l.link.Reset()
		return nil, first
	}
	if first.stream == nil {
		first = readFirst(l.link, request.Timeout-helloWait)
	}
	if first.stream != nil {
		request.Refuse(first.stream, why)
	}
	l.link.Session.Close()
	return nil, first
}

func readFirst(l *link.Link, limit time.Duration) firstRequest {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	stream, err := l.Session.AcceptStream(ctx)
	if err != nil {
		return firstRequest{}
	}
	m, err := request.Read(l, stream)
	if err != nil {
		request.Refuse(stream, err)
		return firstRequest{}
	}
	return firstRequest{stream, m}
}

// admit counts a stream before it gets a goroutine.
func (s *Server) admit(l *serverLink, stream *mux.Stream) {
	g, err := s.ledger.grant(context.Background(), l.id, requests)
	if err != nil {
		_ = stream.Reset()
		return
	}
	l.streams.Go(func() {
		m, err := request.Read(l.link, stream)
		g.release()
		if err != nil {
			s.reporter.Log.Debug("no request on a stream", zap.String("peer", l.name), zap.Error(err))
			request.Refuse(stream, err)
			return
		}
		s.serve(l, stream, m)
	})
}

// serve answers the request m, with which stream has begun.
func (s *Server) serve(l *serverLink, stream *mux.Stream, m wire.Message) {
	switch m.Type {
	case wire.Hello:
		s.reporter.Log.Debug("hello", zap.String("peer", l.name), zap.String("version", m.Text))
		version := m.Text
		l.version.Store(&version)
		if joined := s.links.setGroup(l, m.Group, m.Spare); joined && m.Spare {
			l.streams.Go(func() { s.links.watchUse(l.place.ctx, l) })
		}
		_ = wire.Write(stream, wire.Message{Type: wire.Reply, Text: s.reporter.Version})
		stream.Close()
	case wire.Connect:
		s.connector.connect(l, stream, m)
	case wire.ConnectUDP:
		s.connector.connectUDP(l, stream, m)
	case wire.Clock:
		l.link.UDP.AnswerClock(stream)
	case wire.Listen, wire.ListenUDP:
		s.reverser.listenFor(l, stream, m)
	default:
		request.Refuse(stream, request.Unsupported(m))
	}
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
