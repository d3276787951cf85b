package server

import (
	"net"
	"sync"

	"github.com/keyaknet/keyaknet/channel"
)

// A channelQueue is a listener of the connections that are offered to it.
type channelQueue struct {
	conns     chan net.Conn
	closed    chan struct{}
	closeOnce sync.Once
}

func newChannelQueue() *channelQueue {
	return &channelQueue{conns: make(chan net.Conn), closed: make(chan struct{})}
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
