package keyakhttp

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/netconn"
)

// A secureConn is a channel, or a stream or resumable connection over one.
type secureConn interface {
	net.Conn
	CloseWrite() error
	Reset() error
	ConnectionState() channel.ConnectionState
}

// A listener lets nothing but secure connections through to net/http.
type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	nc, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	if ch, ok := nc.(*channel.Conn); ok { // its first Read finishes the handshake, if need be
		return channelConn{&conn{secureConn: ch}, ch}, nil
	}
	if secure, ok := nc.(secureConn); ok && secure.ConnectionState().HandshakeComplete {
		return &conn{secureConn: secure}, nil
	}
	netconn.NewCloser(nc).Reset()
	return nil, fmt.Errorf("keyakhttp: the listener gave a %T, not a channel or a stream on one; "+
		"put channel.NewListener above any other layer but resume and mux", nc)
}

// A channelConn is a conn that also has the rest of a channel's methods, for a
// handler that hijacks it.
type channelConn struct {
	*conn
	channelMethods
}

type channelMethods interface {
	io.WriterTo
	Handshake() error
	HandshakeContext(context.Context) error
	NetConn() net.Conn
	BytesSent() uint64
	BytesReceived() uint64
}

// connOf returns the conn in what a listener has accepted, or else nil.
func connOf(nc net.Conn) *conn {
	if ch, ok := nc.(channelConn); ok {
		return ch.conn
	}
	c, _ := nc.(*conn)
	return c
}

// A conn is a secure connection that closes cleanly only if its response is whole.
//
// An HTTP/1 response may have no length and no chunks, and end where the
// connection does. net/http calls the same Close after such a response as after
// a panic, a write timeout or Server.Close, and the close record would then
// vouch for half a body.
type conn struct {
	secureConn
	answering atomic.Bool // a handler has begun, and has not returned
	failed    atomic.Bool // a write has failed, and net/http will not repeat it
	hijacked  atomic.Bool // the handler decides what is whole
}

// answer runs h for an HTTP/1 request.
func (c *conn) answer(h http.Handler, w http.ResponseWriter, r *http.Request) {
	c.answering.Store(true)
	h.ServeHTTP(w, r)
	endsWithConn := !r.ProtoAtLeast(1, 1) || w.Header().Get("Transfer-Encoding") == "identity"
	if endsWithConn && !c.hijacked.Load() {
		_ = http.NewResponseController(w).Flush() // Write notes a failure
	}
	c.answering.Store(false) // not deferred: a panic leaves the response unfinished
}

func (c *conn) Write(p []byte) (int, error) {
	n, err := c.secureConn.Write(p)
	if err != nil {
		c.failed.Store(true)
	}
	return n, err
}

func (c *conn) ReadFrom(r io.Reader) (int64, error) {
	n, err := io.Copy(c.secureConn, r)
	if err != nil {
		c.failed.Store(true)
	}
	return n, err
}

func (c *conn) CloseWrite() error {
	if c.unfinished() {
		return nil // Close follows, and cuts
	}
	return c.secureConn.CloseWrite()
}

func (c *conn) Close() error {
	if c.unfinished() {
		return c.Reset()
	}
	return c.secureConn.Close()
}

func (c *conn) unfinished() bool {
	return !c.hijacked.Load() && (c.answering.Load() || c.failed.Load())
}
