package server

import (
	"net"
	"sync"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/resume"
)

// listenForResumable starts the one resume listener that all addresses feed, so that
// a link can come back by any of them.
func (s *Server) listenForResumable() {
	s.resumable = &channelQueue{conns: make(chan net.Conn), closed: make(chan struct{})}
	ln := resume.NewListener(s.resumable, &resume.Config{GetConfig: func() *resume.Config {
		return link.ResumeConfig(&s.ledger.config().Common, s.links.notify)
	}})
	s.acceptClients(ln, func(conn net.Conn) { s.serveLink(conn.(*resume.Conn)) })
}

// A channelQueue is a listener of the connections that are offered to it.
type channelQueue struct {
	conns     chan net.Conn
	closed    chan struct{}
	closeOnce sync.Once
}

func (q *channelQueue) offer(conn *channel.Conn) {
	select {
	case q.conns <- conn:
	case <-q.closed:
		_ = conn.Reset()
	}
}

func (q *channelQueue) Accept() (net.Conn, error) {
	select {
	case conn := <-q.conns:
		return conn, nil
	case <-q.closed:
		return nil, net.ErrClosed
	}
}

func (q *channelQueue) Close() error {
	q.closeOnce.Do(func() { close(q.closed) })
	return nil
}

func (*channelQueue) Addr() net.Addr { return new(net.TCPAddr) }
