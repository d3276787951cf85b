package testnet

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"
)

// The connections in this file each break one habit of a socket, as real
// implementations of net.Conn do. None has CloseWrite.

// NoDeadlines returns conn without deadlines, like an SSH channel.
func NoDeadlines(conn net.Conn) net.Conn { return noDeadlines{conn} }

type noDeadlines struct{ net.Conn }

func (noDeadlines) SetDeadline(time.Time) error      { return errors.ErrUnsupported }
func (noDeadlines) SetReadDeadline(time.Time) error  { return errors.ErrUnsupported }
func (noDeadlines) SetWriteDeadline(time.Time) error { return errors.ErrUnsupported }

// ReadOutlivesClose returns conn with a Close that only ends its writing, like a
// yamux stream. A Read goes on until the peer closes or a deadline expires.
func ReadOutlivesClose(conn *Conn) net.Conn { return readOutlivesClose{conn, conn.CloseWrite} }

type readOutlivesClose struct {
	net.Conn
	closeWrite func() error
}

func (c readOutlivesClose) Close() error { return c.closeWrite() }

// DiesOnDeadline returns conn such that a call which times out closes it, like a
// WebSocket. Every later call claims to have timed out too.
func DiesOnDeadline(conn net.Conn) net.Conn { return &diesOnDeadline{Conn: conn} }

type diesOnDeadline struct {
	net.Conn
	dead atomic.Bool
}

func (c *diesOnDeadline) Read(p []byte) (int, error)  { return c.outcome(c.Conn.Read(p)) }
func (c *diesOnDeadline) Write(p []byte) (int, error) { return c.outcome(c.Conn.Write(p)) }

func (c *diesOnDeadline) outcome(n int, err error) (int, error) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.dead.Store(true)
		c.Close()
	}
	if err != nil && c.dead.Load() {
		err = os.ErrDeadlineExceeded
	}
	return n, err
}

// BlocksOnClose returns conn with a Close that does nothing until release is
// closed, like a connection that first has to hear from its peer.
func BlocksOnClose(conn net.Conn, release <-chan struct{}) net.Conn {
	return blocksOnClose{conn, release}
}

type blocksOnClose struct {
	net.Conn
	release <-chan struct{}
}

func (c blocksOnClose) Close() error {
	<-c.release
	return c.Conn.Close()
}
