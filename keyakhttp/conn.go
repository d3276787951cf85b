package keyakhttp

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/channel"
)

// A listener lets nothing but channels through to net/http.
type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	nc, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	secure, ok := nc.(*channel.Conn)
	if !ok {
		nc.Close()
		return nil, fmt.Errorf("keyakhttp: the listener gave a %T, not a channel; make channel.NewListener its outermost layer", nc)
	}
	return &conn{Conn: secure}, nil
}

// A conn is a channel that closes cleanly only if its response is whole.
//
// An HTTP/1 response may have no length and no chunks, and end where the
// connection does. net/http calls the same Close after such a response as after
// a panic, a write timeout or Server.Close, and the close record would then
// vouch for half a body.
type conn struct {
	*channel.Conn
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
	n, err := c.Conn.Write(p)
	if err != nil {
		c.failed.Store(true)
	}
	return n, err
}

func (c *conn) ReadFrom(r io.Reader) (int64, error) {
	n, err := c.Conn.ReadFrom(r)
	if err != nil {
		c.failed.Store(true)
	}
	return n, err
}

func (c *conn) CloseWrite() error {
	if c.unfinished() {
		return nil // Close follows, and cuts
	}
	return c.Conn.CloseWrite()
}

func (c *conn) Close() error {
	if c.unfinished() {
		return c.Reset()
	}
	return c.Conn.Close()
}

func (c *conn) unfinished() bool {
	return !c.hijacked.Load() && (c.answering.Load() || c.failed.Load())
}
