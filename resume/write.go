package resume

import (
	"net"
	"os"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/timing"
)

const (
	// largestPiece is the most data that is sent in one frame.
	largestPiece = 256 << 10

	// Write waits while this much has not been taken by the link, so that a queue
	// builds in the caller, who may know what should go first.
	linkedBacklog = 16 << 10
	awayBacklog   = 256 << 10
)

// A sender is the outgoing half of a session. Finish takes the offset after the
// last byte, so acked and sent may exceed written by one.
type sender struct {
	ready       timing.Waiter // for Write
	unconfirmed queue         // the data from acked to written
	written     uint64
	sent        uint64 // the furthest that any link has got
	acked       uint64
	limit       uint64 // the peer's credit
	writing     bool   // a Write is under way
	short       bool   // the last Write stopped before its end
	finished    bool   // by CloseWrite or Close
}

// Write sends p, and keeps a copy until the peer has confirmed it. While the
// session is away it takes about 256 KiB, and then waits. Concurrent Writes do
// not interleave. After a timeout, the first n bytes are on their way, and
// writing p[n:] continues the stream exactly.
func (c *Conn) Write(p []byte) (n int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	out := &c.out
	for err = c.cannotWrite(); err == nil && out.writing; err = c.cannotWrite() {
		out.ready.Wait()
	}
	if err == nil {
		out.writing = true
		n, err = c.write(p)
		out.writing = false
		out.ready.Wake()
	}
	if len(p) > 0 {
		out.short = n < len(p)
	}
	return n, err
}

func (c *Conn) cannotWrite() error {
	switch {
	case c.closing.closed:
		return net.ErrClosed
	case c.err != nil:
		return c.err
	case c.out.finished:
		return errWriteClosed
	case c.out.ready.Expired():
		return os.ErrDeadlineExceeded
	}
	return nil
}

func (c *Conn) write(p []byte) (n int, err error) {
	for n < len(p) {
		if err := c.cannotWrite(); err != nil {
			return n, err
		}
		piece := p[n : n+min(len(p)-n, c.writeRoom())]
		switch {
		case len(piece) == 0:
			c.out.ready.Wait()
		case c.canWriteNow(len(piece)):
			c.writeNow(nil, piece, nil)
		default:
			c.out.keep(piece)
			if c.link != nil {
				c.link.sendable.Wake()
			}
		}
		n += len(piece)
	}
	return n, nil
}

// writeRoom returns how much Write may take now.
func (c *Conn) writeRoom() int {
	out := &c.out
	taken, backlog := out.sent, uint64(awayBacklog)
	if c.link != nil && !c.away() {
		taken, backlog = c.link.taken, linkedBacklog
	}
	if out.written-taken >= backlog {
		return 0
	}
	return min(c.cfg.MaxBuffer-out.unconfirmed.size, largestPiece)
}

func (out *sender) keep(p []byte) {
	out.unconfirmed.append(p)
	out.written += uint64(len(p))
}

// awaitsAck reports whether the outgoing half can go on only after an ack.
func (c *Conn) awaitsAck() bool {
	return c.closing.closed || c.out.written > c.out.limit || c.out.unconfirmed.size >= c.cfg.MaxBuffer/2
}

// gotAck acts on an ack from a peer that cannot have received more than sent.
func (c *Conn) gotAck(a ack, sent uint64) error {
	out := &c.out
	if a.received < out.acked || a.received > sent {
		return ended(ErrProtocol, "the peer states the offset %d, outside %d to %d", a.received, out.acked, sent)
	}
	if c.err != nil {
		return nil
	}
	out.unconfirmed.discard(int(min(a.received, out.written) - min(out.acked, out.written)))
	out.acked, out.limit = a.received, max(out.limit, a.limit)
	out.ready.Wake()
	if l := c.link; l != nil && l.next < out.written {
		l.sendable.Wake()
	}
	c.advanceClose()
	return nil
}

func (l *link) sendAck() {
	l.ackDue = true
	l.sendable.Wake()
}

func (l *link) sendAsk() {
	l.askDue = true
	l.sendable.Wake()
}

// DirectWriter is for the other packages of this module. Programs use Write.
func (c *Conn) DirectWriter(outermost rawsock.Outermost) rawsock.DirectWriter {
	if outermost.Conn != c {
		return nil
	}
	return func(header, body []byte, loan rawsock.Loan) rawsock.Outcome {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.cannotWrite() != nil || c.out.writing || len(header) > maxBody/2 || !c.canWriteNow(len(header)+len(body)) {
			return rawsock.Declined
		}
		return c.writeNow(header, body, loan)
	}
}

// canWriteNow reports whether n more bytes may go to the link, with none ahead.
func (c *Conn) canWriteNow(n int) bool {
	l, out := c.link, &c.out
	return l != nil && l.direct != nil && l.greeted && !l.writing && !l.held && l.next == out.written &&
		out.written+uint64(n) <= out.limit && out.unconfirmed.size+n <= c.cfg.MaxBuffer
}

// writeNow sends data from the caller's goroutine, which saves a copy and waking
// sendLoop. It never waits. c.mu is held, but released meanwhile.
func (c *Conn) writeNow(prefix, body []byte, loan rawsock.Loan) rawsock.Outcome {
	l, n := c.link, len(prefix)+len(body)
	c.out.unconfirmed.appendFrame(prefix, body, loan)
	c.out.written += uint64(n)
	head := append(c.appendDataHeader(l, c.appendAck(l, l.scratch[:0]), n), prefix...)
	l.writing = true
	c.mu.Unlock()
	outcome := l.direct(head, body, nil)
	c.mu.Lock()
	l.writing = false
	switch outcome {
	case rawsock.Sent:
		l.taken = l.next
		c.out.ready.Wake() // a Write may have come meanwhile, and found no room
	case rawsock.Held:
		l.held = true
	case rawsock.Declined: // nobody else writes to the link, so it has failed
		c.lose(l, errLinkFailed)
		return rawsock.Held // by the session, for its next link
	}
	if c.hasToSend(l) {
		l.sendable.Wake()
	}
	return outcome
}

// sendLoop is the only writer of l that may wait for it. It keeps its goroutine only
// while it has data to send.
func (c *Conn) sendLoop(l *link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.link == l {
		if l.writing || !c.hasToSend(l) {
			if !l.sentData {
				l.sendable.AfterWait(func() { c.sendLoop(l) })
				return
			}
			l.sendable.Wait()
			continue
		}
		// The data is copied, since an ack may release its chunks during the write.
		size := c.sendableData(l)
		borrowed := bufpool.Get(size + len(l.scratch))
		batch := c.appendFrames(l, borrowed.B[:0], size)
		l.writing, l.held, l.sentData = true, false, l.sentData || l.held || size > 0
		c.mu.Unlock()
		_, err := l.conn.Write(batch) // even an empty one sends what a direct write left
		borrowed.Release()
		c.mu.Lock()
		l.writing, l.taken, l.greeted = false, l.next, true
		if err != nil {
			c.loseAfterReading(l, err)
			break
		}
		c.out.ready.Wake()
		if l.sentEnd {
			c.closing.progress.Wake()
			c.monitor.Wake()
		}
	}
	c.workers.Done()
}

// releaseSender lets sendLoop give up its goroutine, until there is data again.
func (l *link) releaseSender() {
	if l.sentData {
		l.sentData = false
		l.sendable.Wake()
	}
}

func (c *Conn) hasToSend(l *link) bool {
	if l.sentEnd {
		return false
	}
	return l.held || l.ackDue || c.sendableData(l) > 0 || l.askDue || c.needsAck(l) || c.finishDue(l) || c.endDue()
}

// sendableData returns how much data the next frame on l can carry.
func (c *Conn) sendableData(l *link) int {
	last := min(c.out.written, c.out.limit)
	if c.err != nil || !l.greeted || l.next >= last {
		return 0
	}
	return int(min(last-l.next, largestPiece))
}

// needsAck reports whether to ask for an ack to make room. A peer with a larger buffer
// than ours sends them too seldom for us.
func (c *Conn) needsAck(l *link) bool {
	return l.next-max(l.askedAt, c.out.acked) >= uint64(c.cfg.MaxBuffer/4)
}

func (c *Conn) finishDue(l *link) bool {
	return c.out.finished && l.next == c.out.written
}

// appendFrames appends all that is due on l, with size bytes of data.
func (c *Conn) appendFrames(l *link, b []byte, size int) []byte {
	out := &c.out
	l.ackDue = l.ackDue || c.endDue()
	b = c.appendAck(l, b)
	if size > 0 {
		skip := int(l.next - out.acked)
		b = c.appendDataHeader(l, b, size)
		b = b[:len(b)+out.unconfirmed.copyAt(b[len(b):len(b)+size], skip)]
	}
	if l.askDue || c.needsAck(l) {
		b, l.askDue, l.askedAt = appendHeader(b, frameAskAck, 0), false, l.next
	}
	if c.finishDue(l) {
		b = appendHeader(b, frameFinish, 0)
		c.advance(l, 1)
	}
	if c.endDue() {
		b = appendHeader(b, frameEnd, 0)
		l.sentEnd = true
	}
	return b
}

func (c *Conn) appendAck(l *link, b []byte) []byte {
	if !l.ackDue {
		return b
	}
	l.ackDue = false
	return c.nextAck().appendTo(b)
}

// appendDataHeader begins a frame with the next size bytes.
func (c *Conn) appendDataHeader(l *link, b []byte, size int) []byte {
	c.advance(l, size)
	return appendHeader(b, frameData, size)
}

func (c *Conn) advance(l *link, n int) {
	l.next += uint64(n)
	c.out.sent = max(c.out.sent, l.next)
}
