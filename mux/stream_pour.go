package mux

import (
	"io"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// A drain is a socket that a waiting WriteTo has lent to the session, which
// writes data to it on arrival. That saves two copies and waking a goroutine.
// What the socket cannot take at once goes the usual way. The session's lock
// guards it.
type drain struct {
	socket  *rawsock.Socket
	busy    bool // the session is writing, without its lock
	written int64
	err     error
}

// WriteTo copies to w until the peer finishes. It holds no buffer while it waits.
func (st *Stream) WriteTo(w io.Writer) (int64, error) {
	var d drain
	d.socket, _ = w.(*rawsock.Socket)
	n, err := bufpool.Drain(w, st, func() (int, error) {
		st.session.mu.Lock()
		defer st.session.mu.Unlock()
		if d.socket != nil && st.drain == nil {
			st.drain = &d
		}
		err := st.awaitData()
		if st.drain == &d {
			st.drain = nil
		}
		for d.busy {
			st.readable.cond.Wait()
		}
		if d.err != nil {
			return 0, d.err
		}
		return st.buffered, err
	})
	return n + d.written, err
}

// pour writes what it can of body to the stream's drain, and returns the rest.
// The session's lock is held, but released meanwhile.
func (st *Stream) pour(body []byte) (rest []byte) {
	d, s := st.drain, st.session
	if d == nil || d.err != nil || st.buffered+st.claimed > 0 {
		return body
	}
	d.busy = true
	s.mu.Unlock()
	n, err := d.socket.WriteNow(body)
	s.mu.Lock()
	d.busy, d.written, d.err = false, d.written+int64(n), err
	if st.drain != d {
		st.readable.wake()
	}
	if !st.released {
		st.giveCredit(n)
	}
	return body[n:] // never empty after an error, so WriteTo wakes for that too
}
