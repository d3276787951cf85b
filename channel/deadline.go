package channel

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/internal/netconn"
)

// A deadline is one that the caller has set on a Conn. The transport gets it
// only after the handshake, which runs under its own limit.
type deadline struct {
	at  time.Time
	set bool // if not, the transport keeps any deadline that it came with
}

func (d deadline) expired() bool {
	return !d.at.IsZero() && time.Until(d.at) <= 0
}

// SetDeadline sets the read and the write deadline.
func (c *Conn) SetDeadline(t time.Time) error {
	return c.setDeadlines(deadline{t, true}, deadline{t, true})
}

// SetReadDeadline sets the time after which Read fails with an error that
// matches [os.ErrDeadlineExceeded]. No data is lost, even in mid-record.
func (c *Conn) SetReadDeadline(t time.Time) error {
	return c.setDeadlines(deadline{t, true}, deadline{})
}

// SetWriteDeadline sets the time after which Write fails with an error that
// matches [os.ErrDeadlineExceeded]. The bytes that such a Write has counted go
// out as soon as the deadline is moved, so carry on with the rest.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	return c.setDeadlines(deadline{}, deadline{t, true})
}

func (c *Conn) setDeadlines(read, write deadline) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	if read.set {
		c.readDeadline = read
	}
	if write.set {
		c.writeDeadline = write
	}
	c.notify()
	if !c.state.HandshakeComplete || c.err != nil {
		return nil
	}
	err := c.passDeadlines(read, write)
	if err == nil && read.set {
		c.in.timeouts.moves.Add(1)
	}
	if err == nil && write.set {
		c.out.timeouts.moves.Add(1)
		c.resumeWriting()
	}
	return err
}

// passDeadlines hands the transport those that are set. c.mu is held.
func (c *Conn) passDeadlines(read, write deadline) error {
	var readErr, writeErr error
	if read.set {
		readErr = c.transport.SetReadDeadline(read.at)
	}
	if write.set {
		writeErr = c.transport.SetWriteDeadline(write.at)
	}
	return errors.Join(readErr, writeErr)
}

// usable returns the error, if any, of an operation under d, which is one of
// c's deadlines.
func (c *Conn) usable(d *deadline) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil && d.expired() {
		return os.ErrDeadlineExceeded
	}
	return netconn.Final(c.err)
}

// A timeoutHistory is what one direction needs to tell an expired deadline from a
// transport that is dead and calls that a timeout. The direction's lock guards all
// but moves.
type timeoutHistory struct {
	moves     atomic.Uint32 // how often the transport has been given a deadline; changes under c.mu
	timedOut  bool          // the last call on the transport timed out
	movesThen uint32        // moves, when that call began
}

// explain returns the error to report for a call on the transport that failed with
// err, and whether that direction of the transport is dead. d is the direction's
// deadline, and moves what h.moves was when the call began.
func (c *Conn) explain(err error, d *deadline, h *timeoutHistory, moves uint32) (dead bool, reported error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	timeout := netconn.IsDeadline(err)
	if c.err != nil {
		// We ended the connection, and err is only the effect of that.
		return !timeout, netconn.Final(c.err)
	}
	standard := errors.Is(err, os.ErrDeadlineExceeded)
	if timeout && !d.expired() && h.moves.Load() == moves {
		// It was not our deadline. It may be one that was set on the transport
		// itself, unless we have replaced that since the last timeout, to no effect.
		timeout = standard && (!h.timedOut || h.movesThen == moves)
	}
	if !timeout {
		return true, netconn.Final(neverEOF(err))
	}
	h.timedOut, h.movesThen = true, moves
	if !standard {
		return false, os.ErrDeadlineExceeded
	}
	return false, err
}
