package resume

import (
	"errors"
	"net"
	"time"

	"github.com/keyaknet/keyaknet/internal/timing"
)

const (
	// closeWait is how long Close waits for the peer's confirmation.
	closeWait = 4 * time.Second

	// lastWordsWait is how long the link of a session that has ended stays open, for
	// our End to get out and the peer's to come. Closing a socket that still receives
	// something would reset it, and destroy what is under way.
	lastWordsWait = 2 * time.Second
)

// closing is the state of a session that its user has given up.
type closing struct {
	closed    bool          // by Close or Reset
	confirmed bool          // after Close, the peer has acknowledged our Finish
	limit     time.Time     // when Close stops trying, even in the background
	progress  timing.Waiter // for Close
}

// CloseWrite tells the peer that we have finished writing: it reads [io.EOF] after
// the data. Reading goes on, and Close must still be called. A Write that is under
// way ends first; if the last one did not get to its end, CloseWrite fails.
func (c *Conn) CloseWrite() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.out.writing {
		c.out.ready.WaitForWake()
	}
	switch {
	case c.closing.closed:
		return net.ErrClosed
	case c.out.finished:
		return nil
	case c.err != nil:
		return c.err
	case c.out.short:
		return errUnfinished
	}
	c.finishWriting()
	return nil
}

func (c *Conn) finishWriting() {
	c.out.finished = true
	if c.link != nil {
		c.link.sendable.Wake()
	}
}

// Close finishes writing and ends the session. Blocked calls return at once with
// [net.ErrClosed]. A nil error means that all that was written has reached the
// other end, where it may yet lie unread.
//
// Close waits for that for up to four seconds, and then returns [ErrUnconfirmed].
// Delivery then goes on in the background, for Config.Timeout at most.
//
// If the last Write did not get to its end, because of this Close or of a
// deadline, the stream is unfinished, and Close acts as Reset.
func (c *Conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closing.closed {
		return net.ErrClosed
	}
	c.stopCallers()
	for c.out.writing { // it is on its way out, and then knows whether it was whole
		c.out.ready.WaitForWake()
	}
	if c.out.short && !c.out.finished {
		c.end(net.ErrClosed)
		return nil // Write has reported it
	}
	if c.err == nil {
		c.closing.limit = time.Now().Add(c.terms.timeout)
		c.finishWriting()
		c.advanceClose()
	}
	for limit := time.Now().Add(closeWait); !c.toldPeer() && time.Now().Before(limit); {
		c.closing.progress.WaitUntil(limit)
	}
	c.closing.progress.Stop()

	// A peer that has ended the session, or is about to, needs no Finish.
	peerLeft := c.in.finished || errors.Is(c.err, ErrReset)
	switch {
	case c.out.acked > c.out.written || c.out.acked == c.out.written && peerLeft:
		return nil
	case c.err != nil:
		return c.err
	}
	return ErrUnconfirmed
}

// toldPeer reports whether a program could exit now, and leave the peer with all
// that it will ever get.
func (c *Conn) toldPeer() bool {
	if l := c.link; l != nil {
		return l.sentEnd && !l.writing
	}
	return c.err != nil
}

// Reset ends the session without waiting, also one that Close has left to the
// background. Data that has not been sent is dropped, and the peer reads
// [ErrReset] in place of [io.EOF], unless CloseWrite has already reached it.
func (c *Conn) Reset() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	again := c.closing.closed
	c.stopCallers()
	c.end(net.ErrClosed)
	if again {
		return net.ErrClosed
	}
	return nil
}

func (c *Conn) stopCallers() {
	c.closing.closed = true
	c.in.unread.clear()
	c.in.ready.Stop()
	c.out.ready.Stop()
	if c.link != nil {
		c.link.interruptCaller()
		c.link.standby.Wake()
	}
}

// advanceClose begins the last step of Close once the peer has all of our data: End
// is sent on each link until the peer answers it. That carries our last ack, which
// the peer's own Close may be waiting for.
func (c *Conn) advanceClose() {
	if c.closing.limit.IsZero() || c.closing.confirmed || c.out.acked <= c.out.written {
		return
	}
	c.closing.confirmed = true
	c.closing.limit = time.Now().Add(c.cfg.Grace)
	c.monitor.Wake()
	if c.link != nil {
		c.link.sendable.Wake()
	}
}

func (c *Conn) endDue() bool { return c.closing.confirmed || c.err != nil }

func (c *Conn) gotEnd() {
	c.link.gotEnd = true
	c.monitor.Wake()
	if c.away() && c.err == nil {
		c.comeBack(0)
	}
	c.end(ended(ErrReset, "it was closed or reset at the other end"))
}

// end ends the session, unless it has ended. supervise does the rest. c.mu is held.
func (c *Conn) end(err error) {
	switch {
	case c.err != nil:
		return
	case c.closing.confirmed:
		err = net.ErrClosed // whatever became of End, nothing is missing
	case c.away() && !errors.Is(err, net.ErrClosed):
		c.emit(Event{Kind: GaveUp, Err: err})
	}
	c.err = err
	c.cancel()
	c.out.unconfirmed.clear()
	clear(c.identity.secret[:])
	if c.away() {
		c.discard(c.detach())
	}
	if l := c.link; l != nil {
		l.interruptCaller()
		l.standby.Wake()
		l.sendable.Wake()
	}
	c.wakeCallers()
	c.monitor.Wake()
	c.role.linksChanged(c)
}

// closeLastLink waits until both ends have sent End, and closes the link. c.mu is
// held, but released meanwhile.
func (c *Conn) closeLastLink() {
	limit := time.Now().Add(lastWordsWait)
	for c.link != nil && (!c.link.gotEnd || !c.toldPeer()) && time.Now().Before(limit) {
		c.monitor.WaitUntil(limit)
	}
	c.discard(c.detach())
}
