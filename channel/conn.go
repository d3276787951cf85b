package channel

import (
	"cmp"
	"context"
	"net"
	"sync"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// A Conn is a secure connection. It implements [net.Conn], and its methods may
// be called concurrently.
type Conn struct {
	transport net.Conn
	socket    *rawsock.Socket // the transport again, if it is a bare socket
	closer    *netconn.Closer // the only way to close it
	cfg       *Config
	isClient  bool

	received     atomic.Uint64 // see BytesReceived
	sent         atomic.Uint64 // see BytesSent
	peerFinished atomic.Bool   // its close record has been read
	ended        chan struct{} // closed when err is set

	// mu guards the fields down to changed. It is never held across a read or
	// write, and is taken after in.mu or out.mu.
	mu            sync.Mutex
	started       bool            // the handshake has begun
	state         ConnectionState // once complete, in and out have their sessions
	inHook        bool            // Config.HandshakeDone is running, and calls wait for it
	grounds       grounds         // for accepting the peer
	unwatch       func()          // if not nil, the connection is cut when they are withdrawn
	err           error           // what ended the connection: a failure, or Close
	closed        bool
	readDeadline  deadline
	writeDeadline deadline
	unsent        bool          // a deadline left part of a record in out
	changed       chan struct{} // if not nil, closed when any of the above changes

	in  reader
	out writer
}

// Client returns the client's side of a secure connection over conn. It does no
// I/O: the handshake runs on the first Read, Write or Handshake.
func Client(conn net.Conn, cfg *Config) *Conn { return newConn(conn, cfg, true) }

// Server is like [Client], for the server's side.
func Server(conn net.Conn, cfg *Config) *Conn { return newConn(conn, cfg, false) }

func newConn(conn net.Conn, cfg *Config, isClient bool) *Conn {
	c := &Conn{
		transport: conn, socket: rawsock.From(rawsock.Owned{Reader: conn}), closer: netconn.NewCloser(conn),
		cfg: cfg, isClient: isClient, ended: make(chan struct{}),
	}
	c.in.mu, c.out.mu = make(ioMutex, 1), make(ioMutex, 1)
	return c
}

// LocalAddr returns the transport's local address.
func (c *Conn) LocalAddr() net.Addr { return c.transport.LocalAddr() }

// RemoteAddr returns the transport's remote address.
func (c *Conn) RemoteAddr() net.Addr { return c.transport.RemoteAddr() }

// NetConn returns the transport. Reading or writing it breaks the connection.
func (c *Conn) NetConn() net.Conn { return c.transport }

// BytesReceived counts the bytes of records that Read has taken from the
// transport, checked or not. On a slow link it shows progress while Read still
// waits for the end of a record. Anyone on the path can make it grow, so it proves
// that the peer is alive only once Read has returned those bytes.
func (c *Conn) BytesReceived() uint64 { return c.received.Load() }

// BytesSent counts the bytes of records that the transport has taken. Like
// BytesReceived, it includes their headers and tags, and leaves out the handshake.
func (c *Conn) BytesSent() uint64 { return c.sent.Load() }

// fail ends the connection in both directions, with no close record. If it has
// ended already, the transport is left to whoever ended it: a Close may still be
// sending its record.
func (c *Conn) fail(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.end(err) {
		c.closer.Cut()
	}
}

// end records err and reports true, unless the connection has ended already. c.mu
// is held.
func (c *Conn) end(err error) bool {
	if c.err != nil {
		return false
	}
	c.err = err
	close(c.ended)
	if c.unwatch != nil {
		c.unwatch()
	}
	c.notify()
	return true
}

// notify wakes whoever waits for the handshake. c.mu is held.
func (c *Conn) notify() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// acquire waits for the handshake under d, which is one of c's deadlines, and then
// takes mu, which is the lock of one direction. After an error, mu is not held.
func (c *Conn) acquire(mu ioMutex, d *deadline) error {
	if err := c.awaitHandshake(context.Background(), d); err != nil {
		return cmp.Or(c.finalErr(), err)
	}
	if !mu.lockUnless(c.ended) {
		return c.finalErr()
	}
	return nil
}

// finalErr returns what has ended the connection, if anything has, in the form
// that Read and Write report.
func (c *Conn) finalErr() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return netconn.Final(c.err)
}
