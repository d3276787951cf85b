// Package netconn holds what a layer needs to run over any [net.Conn], however
// unlike a socket it is. Such a connection may have no deadlines (an SSH channel),
// die when one expires (a WebSocket), leave a Read blocked after Close (a yamux
// stream), or block in Close itself.
package netconn

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// Grace is how long to wait for a call that returns at once on a socket, but may
// never return on another connection.
const Grace = 100 * time.Millisecond

// LongAgo is a deadline that interrupts a blocked call.
var LongAgo = time.Unix(1, 0)

// A Closer closes a connection once, on a goroutine of its own, so that no caller
// depends on how long that takes. Its methods may be called concurrently.
type Closer struct {
	conn         net.Conn
	closing, cut atomic.Bool
	done         chan struct{} // closed when conn.Close has returned err
	err          error
}

// NewCloser returns a Closer of conn.
func NewCloser(conn net.Conn) *Closer {
	return &Closer{conn: conn, done: make(chan struct{})}
}

// Close closes the connection in good order, and waits for that as Wait does. Only
// then does it expire the deadlines, which could have cost data that was written.
func (c *Closer) Close(limit time.Duration) error {
	go c.close()
	err := c.Wait(limit)
	c.expire()
	return err
}

// Cut expires the connection's deadlines and closes it, which between them end a
// blocked Read or Write wherever that is possible. It does not wait.
func (c *Closer) Cut() { c.abort(c.expire) }

// Reset is Cut, except that it calls the connection's Reset method, if there is
// one, in place of expiring the deadlines. A layer such as a secure channel then
// does not tell its peer that all is complete.
func (c *Closer) Reset() {
	if conn, ok := c.conn.(interface{ Reset() error }); ok {
		// Close still follows: a wrapper may have inherited Reset, and not Close.
		c.abort(func() { _ = conn.Reset() })
	} else {
		c.Cut()
	}
}

// Wait returns the error of the connection's Close, or nil if that has not
// returned within limit.
func (c *Closer) Wait(limit time.Duration) error {
	if Await(c.done, limit) {
		return c.err
	}
	return nil
}

func (c *Closer) abort(interrupt func()) {
	if c.cut.CompareAndSwap(false, true) {
		go func() {
			interrupt()
			c.close()
		}()
	}
}

func (c *Closer) expire() { _ = c.conn.SetDeadline(LongAgo) }

func (c *Closer) close() {
	if c.closing.CompareAndSwap(false, true) {
		// An SSH channel that its peer has closed first answers with io.EOF.
		if err := c.conn.Close(); !errors.Is(err, io.EOF) {
			c.err = err
		}
		close(c.done)
	}
}

// Await reports whether done is closed within limit.
func Await(done <-chan struct{}, limit time.Duration) bool {
	select {
	case <-done:
		return true
	default:
	}
	select {
	case <-done:
		return true
	case <-time.After(limit):
		return false
	}
}
