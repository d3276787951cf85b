package resume

import (
	"errors"
	"io"
	"net"
	"os"
	"time"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/timing"
)

const (
	// firstWindow is how much may wait for a Read at first. The window grows by what
	// is read, so it doubles with each round trip, up to Config.MaxBuffer.
	firstWindow = 1 << 20

	// ackEvery is the most that arrives, or is read, before the peer is told.
	ackEvery = 1 << 20

	// standbyPoll is how long a link may go unread after Conn.Read has left it.
	standbyPoll = 10 * time.Millisecond
)

// A receiver is the incoming half of a session. Offsets count bytes from its start.
type receiver struct {
	ready    timing.Waiter // for Read
	waiting  int           // Reads that wait for ready
	unread   queue
	received uint64 // bytes of data
	finished bool   // the peer's Finish has come
	limit    uint64 // as last granted
	reported uint64 // received, as last acknowledged
}

// Read reads what the peer wrote, and waits while the session is away. After all
// that has arrived, it returns [io.EOF] if the peer finished, and else the reason
// why not.
func (c *Conn) Read(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.resumeStandby()
	for in := &c.in; ; {
		if c.link == nil || c.err != nil {
			c.endIfUnlisted()
		}
		switch l := c.link; {
		case c.closing.closed:
			return 0, net.ErrClosed
		case len(p) == 0:
			return 0, nil
		case c.err == nil && in.ready.Expired():
			return 0, os.ErrDeadlineExceeded
		case in.unread.size > 0:
			n := in.unread.copyAt(p, 0)
			in.unread.discard(n)
			c.ackIfDue()
			return n, nil
		case in.finished:
			return 0, io.EOF
		case c.err != nil:
			return 0, c.err
		case l != nil && l.direct != nil && l.reader == readByNobody:
			// Reading a bare socket from here saves a copy and waking a goroutine.
			// No other transport can be trusted to let go at a deadline.
			if n := c.readLink(l, p); n > 0 {
				return n, nil
			}
		default:
			in.waiting++
			in.ready.Wait()
			in.waiting--
		}
	}
}

// receiveLoop reads l whenever Conn.Read does not. Credit bounds the data that can
// come, so it never has to stop, and acks pass however much lies unread.
func (c *Conn) receiveLoop(l *link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.link == l {
		if !l.parked && l.reader != readByCaller && (l.direct == nil || c.in.waiting == 0 || l.dataLeft > 0) {
			c.readLink(l, nil)
		} else if l.parked = c.standBy(l); l.parked {
			l.standby.SetDeadline(time.Time{})
			l.standby.AfterWait(func() { c.receiveLoop(l) })
			return
		}
	}
	c.workers.Done()
}

// standBy leaves l to Conn.Read. It returns false when that has stopped reading it, or
// reads too slowly for a writer that needs the acks behind its data. It returns true
// when Read waits on a link that brings nothing.
func (c *Conn) standBy(l *link) (park bool) {
	l.parked = false
	c.in.ready.Wake()
	for c.link == l {
		reads := l.reads
		l.standby.WaitUntil(time.Now().Add(standbyPoll))
		switch idle := l.reads == reads; {
		case l.reader == readByNobody && (idle || c.awaitsAck()):
			return false
		case idle:
			return c.link == l
		}
	}
	return false
}

// resumeStandby is called as Conn.Read returns, and so may have left the link.
func (c *Conn) resumeStandby() {
	if l := c.link; l != nil && l.parked {
		l.standby.Wake()
	}
	if c.in.waiting > 0 {
		c.in.ready.Wake()
	}
}

// readLink reads l once and acts on what came. Data goes into p, and its length is
// returned, or into the queue if p is nil. c.mu is held, but released meanwhile.
func (c *Conn) readLink(l *link, p []byte) (delivered int) {
	reader, deadline := readByCaller, c.in.ready.Deadline()
	if p == nil {
		reader, deadline = readByLoop, time.Time{}
	}
	var borrowed *bufpool.Buffer
	switch {
	case l.dataLeft == 0:
		p = l.frames.room()
	case p == nil:
		borrowed = bufpool.Get(min(l.dataLeft, largestPiece))
		p = borrowed.B[:min(l.dataLeft, len(borrowed.B))]
	default:
		p = p[:min(l.dataLeft, len(p))]
	}
	l.setReadDeadline(deadline)
	l.reader = reader
	c.mu.Unlock()
	n, err := l.conn.Read(p)
	c.mu.Lock()
	l.reader = readByNobody

	if c.link != l || n == 0 {
		borrowed.Release()
		if reader == readByLoop || !errors.Is(err, os.ErrDeadlineExceeded) {
			c.lose(l, err)
		}
		return 0
	}
	l.reads++
	c.quiet = 0
	if l.dataLeft == 0 {
		if err := c.gotFrameBytes(l, n); err != nil {
			c.end(err)
			c.discard(c.detach())
		}
		return 0
	}
	l.dataLeft -= n
	c.in.received += uint64(n)
	switch {
	case c.closing.closed || c.err != nil:
		borrowed.Release()
		n = 0
	case borrowed != nil:
		c.in.unread.adopt(borrowed, n)
		c.in.ready.Wake()
	}
	c.ackIfDue()
	return n
}

// gotFrameBytes acts on n more bytes of a header, or of a body that is not data.
func (c *Conn) gotFrameBytes(l *link, n int) error {
	f, whole, err := l.frames.advance(n)
	switch in := &c.in; {
	case !whole:
		return err
	case f.kind == frameAck:
		a := parseAck(f.body)
		l.peerHearsNothing = a.hearsNothing
		return c.gotAck(a, l.next)
	case f.kind == frameEnd:
		c.gotEnd()
	case f.kind == frameAskAck:
		l.sendAck()
	case in.finished || f.kind != frameData && f.kind != frameFinish:
		return f.unexpected()
	case f.kind == frameFinish:
		in.finished = c.err == nil // else the data before it may have been dropped
		in.ready.Wake()
		l.sendAck()
	case in.received+uint64(f.length) > in.limit:
		return ended(ErrProtocol, "the peer sent more than its credit")
	default:
		l.dataLeft = f.length
	}
	return nil
}

// credit returns the limit that the peer may now be given, and the window in it.
func (c *Conn) credit() (limit, window uint64) {
	consumed := c.in.received - uint64(c.in.unread.size)
	window = min(firstWindow+consumed, uint64(c.cfg.MaxBuffer))
	return consumed + window, window
}

// ackIfDue acknowledges by volume. Heartbeats acknowledge the rest.
func (c *Conn) ackIfDue() {
	limit, window := c.credit()
	news := max(c.in.received-c.in.reported, (limit-c.in.limit)/2)
	if c.link != nil && news >= min(window/8, ackEvery) {
		c.link.sendAck()
	}
}

// nextAck returns the ack to send now, and takes note that it was.
func (c *Conn) nextAck() ack {
	in := &c.in
	in.limit, _ = c.credit()
	in.reported = in.received
	a := ack{received: in.received, limit: in.limit, hearsNothing: c.silent()}
	if in.finished {
		a.received++
	}
	return a
}
