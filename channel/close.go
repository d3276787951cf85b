package channel

import (
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

const (
	// closeTimeout is how long closing waits for a peer that does not read, or for
	// a transport whose Close blocks.
	closeTimeout = 4 * time.Second

	// discardTimeout is how long a layer over TCP gets to hand out what has arrived.
	discardTimeout = 25 * time.Millisecond
)

// CloseWrite tells the peer that we have finished writing: it reads [io.EOF]
// after the data. Reading goes on, and Close must still be called. It fails if
// the last Write did not get to its end.
//
// It waits for a peer that does not read as Write does. A write deadline that has
// already passed, and has held up no data, is replaced by one of four seconds.
func (c *Conn) CloseWrite() error {
	out := &c.out
	if err := c.acquire(out.mu, &c.writeDeadline); err != nil {
		return err
	}
	defer out.mu.Unlock()
	switch err := c.writable(); {
	case err != nil && !netconn.IsDeadline(err):
		return err
	case out.short && !out.finished:
		return errUnfinished
	case err == nil:
	case len(out.pending) > 0:
		return err
	case out.finished:
		return nil
	default:
		return c.finishPastDeadline()
	}
	return out.finish(c.flush)
}

// finishPastDeadline sends the close record though the write deadline has passed.
// If that times out too, the transport is left as it was found: past its
// deadline. c.out.mu is held.
func (c *Conn) finishPastDeadline() error {
	c.extendStaleDeadline(time.Now().Add(closeTimeout))
	err := c.out.finish(c.flush)
	if err == nil {
		c.extendStaleDeadline(time.Time{}) // nothing more will be written
	}
	return err
}

// extendStaleDeadline gives the transport t as its write deadline, unless the
// caller has just moved the connection's own.
func (c *Conn) extendStaleDeadline(t time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil && c.writeDeadline.expired() {
		_ = c.transport.SetWriteDeadline(t)
	}
}

// finish sends what is pending and the close record, by means of send.
func (out *writer) finish(send func() error) error {
	if err := send(); err != nil || out.finished {
		return err
	}
	out.finished = true
	if err := out.seal(recordClose, nil); err != nil {
		return err
	}
	return send()
}

// Close tells the peer that we have finished, closes the transport and wipes
// the cipher state. It returns after about four seconds at the latest, whatever
// the transport does.
//
// Blocked calls return with [net.ErrClosed]: at once on a TCP or Unix socket, and
// else by the time that Close returns, provided that closing the transport or its
// deadline ends them.
//
// If the last Write did not get to its end, because of this Close or of a
// deadline, the stream is unfinished and the peer reads [ErrTruncated]. The
// same happens, and Close returns an error, if the peer does not read for four
// seconds, or by a write deadline that has not passed yet.
//
// TCP resets a closed socket that still receives something, even the peer's
// close record, and drops what it has not delivered; the peer then reads an
// error. If the peer may still write or half-close, call CloseWrite and read to
// the end first. A close record that has already arrived does no harm: Close takes
// it. On a layer over TCP, such as TLS, it waits up to 25 ms to do so.
func (c *Conn) Close() error {
	first, open, limit := c.markClosed()
	if !first {
		return net.ErrClosed
	}
	defer c.wipe()
	if !open {
		return c.cutAndWait()
	}

	wait := closeTimeout
	if !limit.at.IsZero() && !limit.expired() {
		wait = min(wait, max(time.Until(limit.at), netconn.Grace))
	}
	if !c.interruptCalls() {
		wait = netconn.Grace
	}
	end := time.Now().Add(wait)
	var err error
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		err = c.sendCloseRecord(limit)
	}()
	switch {
	case !netconn.Await(sent, wait):
		_ = c.cutAndWait()
		return errNotReading
	case errors.Is(err, errUnfinished): // Write has reported it
		return c.cutAndWait()
	case err != nil:
		_ = c.cutAndWait()
		return err
	}
	c.discardCloseRecord()
	return c.closer.Close(max(time.Until(end), netconn.Grace))
}

// Reset is Close for a stream that cannot be finished. The peer reads an error in
// place of [io.EOF], unless CloseWrite came first. Reset never waits, not even for
// the transport to close. It also cuts short a Close that is under way.
func (c *Conn) Reset() error {
	first, _, _ := c.markClosed()
	c.closer.Cut()
	if !first {
		return net.ErrClosed
	}
	c.wipe()
	return nil
}

// markClosed fails all later calls. It reports whether it is the first to do so,
// whether the connection was established and sound, and its write deadline.
func (c *Conn) markClosed() (first, open bool, limit deadline) {
	c.mu.Lock()
	defer c.mu.Unlock()
	first, open = !c.closed, c.err == nil && c.state.HandshakeComplete
	c.end(net.ErrClosed)
	c.closed, c.err = true, net.ErrClosed
	return first, open, c.writeDeadline
}

func (c *Conn) cutAndWait() error {
	c.closer.Cut()
	return c.closer.Wait(netconn.Grace)
}

// interruptCalls ends blocked calls as far as that leaves the transport fit for
// the close record. It reports false if a Write is under way and cannot be ended.
func (c *Conn) interruptCalls() bool {
	switch c.transport.(type) {
	case *net.TCPConn, *net.UnixConn:
		_ = c.transport.SetDeadline(netconn.LongAgo)
		return true
	}
	// An expired deadline kills some transports, so a Read is left alone. A Write
	// that is interrupted leaves the stream unfinished in any case.
	return !c.out.writing.Load() || c.transport.SetWriteDeadline(netconn.LongAgo) == nil
}

// sendCloseRecord ends the stream, or returns errUnfinished if it is not whole.
// limit is the caller's write deadline.
func (c *Conn) sendCloseRecord(limit deadline) error {
	out := &c.out
	out.mu.Lock()
	defer out.mu.Unlock()
	switch {
	case out.short && !out.finished:
		return errUnfinished
	case out.err != nil:
		return fmt.Errorf("keyaknet: not all data was sent: %w", out.err)
	case len(out.pending) > 0 && limit.expired():
		return errNotReading
	}
	_ = c.transport.SetWriteDeadline(time.Time{})
	if err := out.finish(c.send); err != nil && !c.peerFinished.Load() { // else nobody is left to tell
		return fmt.Errorf("keyaknet: sending the close record: %w", neverEOF(err))
	}
	return nil
}

// discardCloseRecord takes the record that a peer's CloseWrite may have left in the
// transport. Closing on unread bytes would reset TCP, and destroy what is still
// queued of our answer.
func (c *Conn) discardCloseRecord() {
	if c.peerFinished.Load() {
		return
	}
	switch c.transport.(type) {
	case *net.TCPConn, *net.UnixConn:
		rawsock.Discard(c.transport.(syscall.Conn), overhead)
		return
	}
	// A layer over TCP, such as TLS, cannot be asked whether anything has arrived. It
	// has to be read, unless a Read is doing that. Closing it ends the attempt.
	if _, overTCP := c.transport.LocalAddr().(*net.TCPAddr); !overTCP || !c.in.mu.TryLock() {
		return
	}
	c.in.mu.Unlock() // no Read can begin any more
	_ = c.transport.SetReadDeadline(time.Time{})
	done := make(chan struct{})
	go func() {
		defer close(done)
		_, _ = io.ReadFull(c.transport, make([]byte, overhead))
	}()
	netconn.Await(done, discardTimeout)
}

// wipe destroys the keys and drops the buffers. A direction in which a call is
// still inside the transport is wiped when that call returns.
func (c *Conn) wipe() {
	state := c.ConnectionState()
	if !state.HandshakeComplete {
		return // a handshake in progress wipes its own secrets
	}
	state.exporter.Wipe()
	c.in.mu.whenFree(func() {
		c.in.cipher.Session.Wipe()
		c.in.release()
		clear(c.in.inline[:])
	})
	c.out.mu.whenFree(func() {
		c.out.cipher.Session.Wipe()
		c.out.release()
		c.out.err = net.ErrClosed
	})
}
