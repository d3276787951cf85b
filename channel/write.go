package channel

import (
	"cmp"
	"io"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/netconn"
)

// recordsPerWrite is how many records go to the transport in one call.
const recordsPerWrite = 4

// A writer is the sending half of a Conn.
//
// Sealing moves the session on, so a sealed record must be sent whatever
// happens next. Write therefore counts bytes when it seals them, and what the
// transport did not take before a deadline waits in pending.
type writer struct {
	writing atomic.Bool // a Write holds mu

	mu       ioMutex // guards the rest
	timeouts timeoutHistory
	cipher   recordCipher
	err      error  // the transport's first fatal error
	pending  []byte // sealed, not yet sent; lies in borrowed
	borrowed *bufpool.Buffer
	short    bool // the last Write stopped before its end
	finished bool // the close record has been sealed
}

// Write encrypts and sends p. After a timeout, the first n bytes are on their
// way, and writing p[n:] continues the stream exactly.
func (c *Conn) Write(p []byte) (n int, err error) {
	out := &c.out
	if err = c.acquire(out.mu, &c.writeDeadline); err == nil {
		out.writing.Store(true)
		n, err = c.write(p)
		out.writing.Store(false)
	} else if !netconn.IsDeadline(err) || !out.mu.lockUnless(c.ended) {
		return 0, err
	}
	defer out.mu.Unlock()
	if len(p) > 0 {
		out.short = n < len(p) || err != nil && !netconn.IsDeadline(err)
	}
	return n, err
}

// writable is usable for the sending half, which can fail by itself. c.out.mu is
// held.
func (c *Conn) writable() error {
	if c.out.err != nil {
		return cmp.Or(c.finalErr(), c.out.err)
	}
	return c.usable(&c.writeDeadline)
}

func (c *Conn) write(p []byte) (n int, err error) {
	out := &c.out
	if err := c.writable(); err != nil {
		return 0, err
	}
	if out.finished {
		return 0, errWriteClosed
	}
	for err = c.flush(); err == nil && n < len(p); err = c.flush() {
		batch := p[n : n+min(len(p)-n, recordsPerWrite*maxPlaintext)]
		if err := out.seal(recordData, batch); err != nil {
			return n, err
		}
		n += len(batch)
	}
	return n, err
}

// ReadFrom copies from r until its end, in pieces large enough to be cheap.
func (c *Conn) ReadFrom(r io.Reader) (int64, error) {
	return bufpool.Copy(c, r)
}

// seal turns each part into one or more records in pending, which must be empty.
func (out *writer) seal(kind byte, parts ...[]byte) error {
	size := 0
	for _, p := range parts {
		size += len(p) + (len(p)/maxPlaintext+1)*overhead
	}
	out.borrowed = bufpool.Get(size)
	out.pending = out.borrowed.B[:0]
	for _, p := range parts {
		for more := true; more; more = len(p) > 0 {
			n := min(len(p), maxPlaintext)
			if out.pending, out.err = out.cipher.seal(out.pending, kind, p[:n]); out.err != nil {
				out.release()
				return out.err
			}
			p = p[n:]
		}
	}
	return nil
}

// send hands pending to the transport, and returns the transport's error.
// c.out.mu is held.
func (c *Conn) send() error {
	out, transport := &c.out, io.Writer(c.transport)
	if c.socket != nil {
		transport = c.socket
	}
	if out.err != nil || len(out.pending) == 0 {
		return out.err
	}
	n, err := bufpool.WriteAll(transport, out.pending)
	c.sent.Add(uint64(n))
	if out.pending = out.pending[n:]; len(out.pending) == 0 {
		out.release()
	}
	return err
}

func (out *writer) release() {
	out.borrowed.Release()
	out.borrowed, out.pending = nil, nil
}

// flush sends pending on behalf of a caller. c.out.mu is held.
func (c *Conn) flush() error {
	out := &c.out
	moves, before := out.timeouts.moves.Load(), len(out.pending)
	err := c.send()
	if len(out.pending) < before {
		out.timeouts.timedOut = false
	}
	if err == nil {
		return nil
	}
	dead, reported := c.explain(err, &c.writeDeadline, &out.timeouts, moves)
	if dead {
		out.err = netconn.Final(neverEOF(err))
		out.release()
		return reported
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unsent = true
	// The deadline may have been moved just after it expired, when there was
	// nothing yet to resume.
	if out.timeouts.moves.Load() != moves {
		c.resumeWriting()
	}
	return reported
}

// resumeWriting sends what a deadline held up, if the deadline now allows it:
// the caller may have nothing more to write, and be waiting for the answer.
// c.mu is held.
func (c *Conn) resumeWriting() {
	if !c.unsent || c.err != nil || c.writeDeadline.expired() {
		return
	}
	c.unsent = false
	go func() {
		c.out.mu.Lock()
		defer c.out.mu.Unlock()
		_ = c.flush() // the next Write or Close meets the same error
	}()
}
