package channel

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/keyaknet/keyaknet/internal/bufpool"
)

const (
	// inlineSize is what a connection reads into between records. A small
	// message fits, and so costs one system call and no borrowed buffer.
	inlineSize = 1280

	// readAhead is how many records of the current size one read may bring.
	readAhead = 4

	// maxEmptyReads is the patience for a transport that returns (0, nil).
	maxEmptyReads = 100
)

// A reader is the receiving half of a Conn. Both raw and plain lie in the
// borrowed buffer, or in inline if there is none.
type reader struct {
	mu       ioMutex // guards the rest
	timeouts timeoutHistory
	cipher   recordCipher
	err      error  // io.EOF after the close record, or the first fatal error
	raw      []byte // received, not yet opened; its capacity is room to read into
	plain    []byte // opened, not yet delivered
	busy     bool   // a socket's last read was large; it can wait without a buffer
	borrowed *bufpool.Buffer
	inline   [inlineSize]byte
}

// Read reads data that has been authenticated. It returns [io.EOF] only after
// the peer's Close or CloseWrite; any other end is [ErrTruncated], [ErrForged]
// or the transport's own error, and ends the connection in both directions.
func (c *Conn) Read(p []byte) (int, error) {
	in := &c.in
	if len(p) == 0 {
		err := c.awaitHandshake(context.Background(), &c.readDeadline)
		return 0, cmp.Or(c.finalErr(), err)
	}
	if err := c.acquire(in.mu, &c.readDeadline); err != nil {
		return 0, err
	}
	defer in.mu.Unlock()
	if err := c.awaitInput(); err != nil {
		return 0, err
	}
	n, err := in.deliver(p)
	if len(in.raw) == 0 && len(in.plain) == 0 {
		in.release()
	}
	if errors.Is(err, io.EOF) {
		c.peerFinished.Store(true)
	} else if err != nil {
		c.fail(err)
	}
	if n > 0 {
		return n, nil // an error is sticky: the next Read reports it
	}
	return 0, err
}

// WriteTo copies to w until the peer closes. It holds no buffer while it waits.
func (c *Conn) WriteTo(w io.Writer) (int64, error) {
	return bufpool.CopyWhenReady(w, c, func() (int, error) {
		if err := c.acquire(c.in.mu, &c.readDeadline); err != nil {
			return 0, err
		}
		defer c.in.mu.Unlock()
		err := c.awaitInput()
		return len(c.in.plain) + len(c.in.raw), err
	})
}

// awaitInput returns nil when deliver has something to do. c.in.mu is held.
func (c *Conn) awaitInput() error {
	in := &c.in
	if err := c.usable(&c.readDeadline); err != nil {
		return err
	}
	for empty := 0; in.err == nil && len(in.plain) == 0; {
		if need, err := in.nextSize(); err != nil || len(in.raw) >= need {
			return nil
		}
		moves := in.timeouts.moves.Load()
		n, err := c.receive()
		in.raw = in.raw[:len(in.raw)+n]
		c.received.Add(uint64(n))
		if n > 0 {
			select {
			case <-c.ended: // it was closed, and that did not end the transport's Read
				return c.finalErr()
			default:
			}
			empty, in.timeouts.timedOut = 0, false
			continue // the transport repeats an error that came with data
		}
		if empty++; err == nil && empty == maxEmptyReads {
			err = io.ErrNoProgress
		}
		if err != nil {
			dead, err := c.explain(err, &c.readDeadline, &in.timeouts, moves)
			if !dead {
				return err
			}
			in.err = err
			in.release()
			// Whatever we answer to a cut stream must not end cleanly either.
			c.fail(err)
		}
	}
	return in.err
}

// nextSize returns the length of the next record or, until that is known, of a
// header.
func (in *reader) nextSize() (int, error) {
	if len(in.raw) < headerSize {
		return headerSize, nil
	}
	return recordSize(in.raw)
}

// receive reads once from the transport, to the end of c.in.raw.
func (c *Conn) receive() (n int, err error) {
	in := &c.in
	if c.socket == nil {
		return c.transport.Read(in.Room())
	}
	n, err = c.socket.Read(in)
	in.busy = n >= inlineSize
	return n, err
}

// Room implements [rawsock.Lender]. It returns where to read, so that raw can grow
// to the next size.
func (in *reader) Room() []byte {
	need, _ := in.nextSize() // awaitInput has seen any error
	switch {
	case len(in.raw) == 0:
		in.release()
		in.raw = in.inline[:0]
		if in.busy {
			in.borrowed = bufpool.Get(readAhead * maxRecord)
			in.raw = in.borrowed.B[:0]
		}
	case in.borrowed == nil || cap(in.raw) < need:
		size := max(readAhead*need, 16<<10)
		next := in.borrowed
		if next == nil || len(next.B) < size {
			next = bufpool.Get(size)
			defer in.borrowed.Release()
		}
		in.borrowed, in.raw = next, append(next.B[:0], in.raw...)
	}
	return in.raw[len(in.raw):cap(in.raw)]
}

// Unused implements [rawsock.Lender]. The socket is about to wait, perhaps for
// hours, so an empty buffer goes back to the pool.
func (in *reader) Unused() {
	if len(in.raw) == 0 {
		in.release()
	}
}

// deliver fills p from what has arrived, without waiting for more. A record is
// opened straight into p if it fits, and else in place.
func (in *reader) deliver(p []byte) (n int, err error) {
	for {
		copied := copy(p[n:], in.plain)
		n, in.plain = n+copied, in.plain[copied:]
		if len(in.plain) > 0 {
			return n, nil
		}
		var size int
		if size, in.err = in.nextSize(); in.err != nil || len(in.raw) < size {
			return n, in.err
		}
		record := in.raw[:size]
		switch {
		case size-overhead <= len(p)-n:
			var opened []byte
			opened, in.err = in.cipher.open(p[n:n], record)
			n += len(opened)
		case n == 0:
			in.plain, in.err = in.cipher.open(record[headerSize:headerSize], record)
		default:
			return n, nil // the next Read may have room for all of it
		}
		in.raw = in.raw[size:]
		if in.err == nil && size == overhead {
			in.err = io.EOF
		}
		if in.err != nil {
			in.release()
			return n, in.err
		}
	}
}

// release drops all input, and gives back the borrowed buffer.
func (in *reader) release() {
	in.borrowed.Release()
	in.borrowed, in.raw, in.plain = nil, nil, nil
}
