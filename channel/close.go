package channel

import (
	"context"
	"fmt"
	"net"
	"time"
)

const (
	// closeTimeout is how long Close waits for a peer that does not read.
	closeTimeout = 4 * time.Second

	// closeGrace is the least that it waits. A write deadline left over from
	// long ago should not turn an orderly close into a cut.
	closeGrace = 100 * time.Millisecond
)

// longAgo is a deadline that interrupts a blocked call.
var longAgo = time.Unix(1, 0)

// CloseWrite tells the peer that we have finished writing: it reads [io.EOF]
// after the data. Reading goes on, and Close must still be called. It fails if
// the last Write did not get to its end.
func (c *Conn) CloseWrite() error {
	if err := c.awaitHandshake(context.Background(), &c.writeDeadline); err != nil {
		return err
	}
	c.out.mu.Lock()
	defer c.out.mu.Unlock()
	if err := c.usable(&c.writeDeadline); err != nil {
		return err
	}
	if c.out.short && !c.out.finished {
		return errUnfinished
	}
	return c.out.finish(c.flush)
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
// the cipher state. Blocked calls return at once with [net.ErrClosed].
//
// If the last Write did not get to its end, because of this Close or of a
// deadline, the stream is unfinished and the peer reads [ErrTruncated]. The
// same happens, and Close returns an error, if the peer does not read for four
// seconds or by the write deadline.
//
// TCP resets a closed socket that still receives something, even the peer's
// close record, and drops what it has not delivered; the peer then reads an
// error. If the peer may still write or half-close, call CloseWrite and read to
// the end first.
func (c *Conn) Close() error {
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		return net.ErrClosed
	}
	state, healthy, limit := c.state, c.err == nil, c.writeDeadline
	c.closed, c.err = true, net.ErrClosed
	c.notify()
	c.mu.Unlock()
	if !state.HandshakeComplete {
		return c.closeTransport() // a handshake in progress wipes its own secrets
	}

	var err error
	if healthy {
		err = c.sendCloseRecord(limit)
	}
	if closeErr := c.closeTransport(); err == nil {
		err = closeErr
	}
	c.wipe()
	state.exporter.Wipe()
	return err
}

// Reset is Close for a stream that cannot be finished. It does not wait, and the
// peer reads an error in place of [io.EOF], unless CloseWrite came first.
func (c *Conn) Reset() error {
	c.fail(net.ErrClosed)
	return c.Close()
}

// sendCloseRecord sends the close record, if the stream is whole.
func (c *Conn) sendCloseRecord(limit deadline) error {
	wait := closeTimeout
	if !limit.at.IsZero() {
		wait = min(wait, max(time.Until(limit.at), closeGrace))
	}
	// The timer also covers a transport that ignores deadlines.
	timer := time.AfterFunc(wait, func() { _ = c.closeTransport() })
	defer timer.Stop()
	_ = c.transport.SetDeadline(longAgo)

	out := &c.out
	out.mu.Lock()
	defer out.mu.Unlock()
	switch {
	case out.short && !out.finished:
		return nil // Write has reported it
	case out.err != nil:
		return fmt.Errorf("keyaknet: not all data was sent: %w", out.err)
	case len(out.pending) > 0 && limit.expired():
		return errNotReading
	}
	_ = c.transport.SetWriteDeadline(time.Time{})
	err := out.finish(c.send)
	peerFinished := c.peerFinished.Load()
	switch {
	case err == nil:
		if !peerFinished && c.socket != nil {
			// A peer that has called CloseWrite has left its close record here.
			// Closing on unread bytes would reset the connection, and destroy
			// what is still queued of our answer.
			c.socket.Discard(overhead)
		}
		return nil
	case !timer.Stop():
		return errNotReading
	case peerFinished:
		return nil // nobody is left to tell
	}
	return fmt.Errorf("keyaknet: sending the close record: %w", neverEOF(err))
}

func (c *Conn) wipe() {
	c.in.mu.Lock()
	c.in.cipher.Session.Wipe()
	c.in.release()
	clear(c.in.inline[:])
	c.in.mu.Unlock()

	c.out.mu.Lock()
	c.out.cipher.Session.Wipe()
	c.out.release()
	c.out.mu.Unlock()
}
